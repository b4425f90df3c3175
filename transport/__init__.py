"""Moves OpenADR messages over HTTP or XMPP, for either role."""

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
    "Trace",
    "TransportError",
    "TrustedProxy",
    "Wire",
    "XmppAccount",
    "XmppLink",
    "service_url",
]
