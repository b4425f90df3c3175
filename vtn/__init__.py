"""The OpenADR server: `Vtn`, the records that it keeps, and its operator API."""

from typing import TYPE_CHECKING

from ..certs import Credentials
from ..transport import AddressPolicy, Clock, Limits, SimulatedClock, Trace, TrustedProxy, XmppAccount
from ._errors import Conflict, DatabaseUnavailable, NotFound
from ._records import (
    Availability,
    BusinessClient,
    ClientSecret,
    Delivery,
    EventAnswer,
    EventRecord,
    OptSchedule,
    Page,
    Reading,
    ReadingBatch,
    ReadingRun,
    ReportRequestRecord,
    RequestState,
    Targets,
    TracedMessage,
    VenRecord,
    WebhookRecord,
)
from ._store._database import Database
from ._v3._issuer import TrustedIssuer
from ._vtn import Vtn

if TYPE_CHECKING:
    from ._api import Call, OperatorApi, Problem

__all__ = [
    "AddressPolicy",
    "Availability",
    "BusinessClient",
    "Call",
    "ClientSecret",
    "Clock",
    "Conflict",
    "Credentials",
    "Database",
    "DatabaseUnavailable",
    "Delivery",
    "EventAnswer",
    "EventRecord",
    "Limits",
    "NotFound",
    "OperatorApi",
    "OptSchedule",
    "Page",
    "Problem",
    "Reading",
    "ReadingBatch",
    "ReadingRun",
    "ReportRequestRecord",
    "RequestState",
    "SimulatedClock",
    "Targets",
    "Trace",
    "TracedMessage",
    "TrustedIssuer",
    "TrustedProxy",
    "VenRecord",
    "Vtn",
    "WebhookRecord",
    "XmppAccount",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("Call", "OperatorApi", "Problem"):  # pydantic loads only when the API is used
            from . import _api

            return getattr(_api, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
