"""Trading in the operator API. Routes only translate: the services decide who may do what."""

from ...vtn import OperatorApi, Problem
from .._model._access import Forbidden, Invalid
from .._services import Services
from .._store._context import Context
from . import (
    _accounts,
    _markets,
    _metering,
    _payouts,
    _portfolio,
    _programs,
    _schedules,
    _statements,
    _uploads,
    _vtn_changes,
    _wholesale,
)


def add_routes(api: OperatorApi, trading: Services, context: Context) -> None:
    api.add_authenticator(
        trading.accounts.authenticate,
        is_operator=lambda caller: caller.is_operator,
        is_reader=lambda caller: caller.is_staff,
    )
    api.explain(Invalid, lambda error: Problem(422, str(error), fields=error.errors))
    api.explain(Forbidden, lambda error: Problem(403, str(error)))
    _vtn_changes.watch_vtn_routes(api, context)
    _portfolio.add_portfolio(api, trading)
    _metering.add_metering(api, trading)
    _programs.add_programs(api, trading)
    _markets.add_markets(api, trading)
    _markets.add_orders(api, trading)
    _schedules.add_schedules(api, trading)
    _wholesale.add_wholesale(api, trading)
    _statements.add_statements(api, trading)
    _statements.add_review(api, trading)
    _payouts.add_payouts(api, trading)
    _uploads.add_uploads(api, trading)
    _accounts.add_accounts(api, trading)
