"""Moves OpenADR messages over HTTP or XMPP, for either role."""

from typing import TYPE_CHECKING

from ._addresses import AddressPolicy, TrustedProxy
from ._backoff import Backoff
from ._client import HttpClient
from ._clock import Clock, SimulatedClock
from ._endpoint import HttpEndpoint
from ._errors import Refusal, TransportError
from ._limits import Limits
from ._nonces import NonceStore
from ._peer import Handler, Peer
from ._trace import Trace
from ._urls import service_url
from ._wire import Wire
from ._xmpp import XmppLink
from ._xmpp_account import XmppAccount

if TYPE_CHECKING:
    from ._xmpp_session import Session as XmppSession
    from ._xmpp_session import StanzaError

__all__ = [
    "AddressPolicy",
    "Backoff",
    "Clock",
    "Handler",
    "HttpClient",
    "HttpEndpoint",
    "Limits",
    "NonceStore",
    "Peer",
    "Refusal",
    "SimulatedClock",
    "StanzaError",
    "Trace",
    "TransportError",
    "TrustedProxy",
    "Wire",
    "XmppAccount",
    "XmppLink",
    "XmppSession",
    "service_url",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("XmppSession", "StanzaError"):  # slixmpp is an extra
            from . import _xmpp_session

            return _xmpp_session.Session if name == "XmppSession" else _xmpp_session.StanzaError
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
