"""What the client makes of a call that failed."""

import email.utils
import os
import ssl
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

from ..certs import explain_handshake
from ._errors import TransportError, printable

if TYPE_CHECKING:
    from ._connector import Call

_LONGEST_RETRY_AFTER = timedelta(hours=1)
ADVICE = {
    401: "the peer wants a user name and password, or a token, that it accepts",
    403: "the peer does not accept our certificate or signature",
    404: "the URL is wrong, or the peer lacks this operation",
    406: "the peer finds the message invalid",
    407: "the proxy wants a user name and password that it accepts",
    413: "the message is too large for the peer",
    503: "the peer is busy or unavailable",
}


def root_cause(error: BaseException) -> BaseException:
    causes = [error]
    while (deeper := causes[-1].__cause__) is not None and deeper not in causes:
        causes.append(deeper)
    return causes[-1]


def parse_retry_after(text: str) -> timedelta | None:
    try:
        if text.isdigit():
            wait = timedelta(seconds=int(text))
        else:
            wait = email.utils.parsedate_to_datetime(text) - datetime.now(UTC)
    except (ValueError, TypeError, OverflowError):
        return None
    return min(max(wait, timedelta(0)), _LONGEST_RETRY_AFTER)


def explain_failure(error: Exception, target: str, call: "Call") -> TransportError:
    """Put the failure of a connection into words, with advice."""
    import aiohttp

    if isinstance(error, aiohttp.ClientHttpProxyError):
        advice = f" ({ADVICE[407]})" if error.status == 407 else ""
        cause = f"cannot reach {target}: the proxy answered HTTP {error.status}{advice}"
        return TransportError(cause, retryable=error.status in (408, 429) or error.status >= 500)
    root = root_cause(error)
    secure = target.startswith("https:")
    if call.denied and not call.dialled:
        cause = f"the address policy does not allow {call.denied}; the operator can add its network"
        return TransportError(f"nothing was sent to {target}: {cause}", retryable=False)
    if isinstance(root, ssl.SSLError) and not isinstance(root, ssl.SSLEOFError):
        return TransportError(f"TLS with {target} failed: {explain_handshake(root)}", retryable=False)
    hung_up = isinstance(root, ConnectionResetError | BrokenPipeError | aiohttp.ServerDisconnectedError)
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        cause = f"the name {error.host} cannot be found; check the URL and the DNS"
    elif hung_up and secure:
        cause = explain_handshake(ConnectionResetError())
    elif hung_up:
        cause = "the peer hung up without answering; if it expects TLS, use https://"
    elif isinstance(root, OSError) and root.errno and root.errno > 0:
        cause = f"{os.strerror(root.errno).lower()}; check the host and port, and that the peer is running"
    else:
        cause = printable(str(error)) or type(error).__name__
    route = f" through the proxy {call.proxy}" if call.proxy else ""
    return TransportError(f"cannot reach {target}{route}: {cause}", retryable=True)
