"""The web console. Like the API's routes, its pages only translate: the services decide who may do what."""

from ...vtn import OperatorApi
from .._services import Services
from .._store._context import Context
from . import (
    _activations,
    _auctions,
    _choices,
    _drafts,
    _events,
    _fleet,
    _forward_programs,
    _meter_data,
    _openadr3,
    _order_form,
    _orders,
    _overview,
    _payouts,
    _portfolio,
    _programs,
    _schedules,
    _sign_in,
    _site_forms,
    _sites,
    _statements,
    _uploads,
    _users,
    _wholesale,
    _wholesale_bids,
)
from ._server import Console


def add_console(api: OperatorApi, trading: Services, context: Context) -> None:
    console = Console(api, trading, context)
    for pages in (
        _sign_in,
        _choices,
        _fleet,
        _events,
        _orders,
        _sites,
        _auctions,
        _programs,
        _forward_programs,
        _order_form,
        _activations,
        _schedules,
        _statements,
        _drafts,
        _payouts,
        _users,
        _overview,
        _openadr3,
        _wholesale,
        _wholesale_bids,
        _uploads,
        _portfolio,
        _site_forms,
        _meter_data,
    ):
        pages.add_pages(console)
