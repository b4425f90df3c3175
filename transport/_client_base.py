"""What the XML and the JSON client share: connections, TLS, the outgoing proxy, and the peer's time."""

import asyncio
import contextlib
import email.utils
import os
from collections.abc import AsyncIterator, Mapping
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Self

from .. import __version__
from ..certs import CertificateError, Credentials
from ._addresses import AddressPolicy
from ._client_access import Access
from ._client_failures import explain_failure
from ._client_tls import TlsChoice, TlsChooser
from ._errors import TransportError
from ._peer import Peer
from ._urls import split_url
from ._wire import Wire

if TYPE_CHECKING:
    import aiohttp

    from ._connector import Call

Response = tuple[int, Mapping[str, str], bytes]


class BaseHttpClient:
    """Makes requests over kept-alive connections. `HttpClient` explains the settings."""

    def __init__(
        self,
        wire: Wire,
        credentials: Credentials | None = None,
        *,
        insecure_http: bool = False,
        timeout: timedelta = timedelta(seconds=30),
        policy: AddressPolicy | None = None,
        connections: int = 1000,
        compress: bool = False,
        ca: str | os.PathLike[str] | None = None,
        basic_auth: tuple[str, str] | None = None,
        bearer_token: str | None = None,
        http_proxy: str | None = None,
    ) -> None:
        if timeout <= timedelta(0):
            raise ValueError(f"timeout must be above zero, not {timeout}")
        if policy is not None and http_proxy:
            raise ValueError("an address policy cannot be enforced through a proxy; give one or the other")
        if credentials is not None and ca is not None:
            raise ValueError(
                "`ca` is for a client with no certificate; give the CA to the credentials instead"
            )
        self._access = Access(basic_auth, bearer_token, "" if policy is not None else http_proxy)
        self._tls = TlsChooser(ca)
        self.wire = wire
        self.credentials = credentials
        """Assign new ones to renew them with no restart."""
        self._time_headers: tuple[str, str] = ("", "")
        self._insecure = insecure_http
        self._timeout = timeout.total_seconds()
        self._policy = policy
        self._connections = connections
        self._headers = {
            "User-Agent": f"negawatt/{__version__}",
            **self._access.headers,
        }
        if compress:
            self._headers["Accept-Encoding"] = "gzip, deflate"
        self._session: aiohttp.ClientSession | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @property
    def peer_time(self) -> datetime | None:
        """The peer's time by the Date header of its latest reply of any status, or None."""
        date, age = self._time_headers
        try:
            stated = email.utils.parsedate_to_datetime(date)
            waited = timedelta(seconds=int(age) if age.isdigit() else 0)
            return (stated if stated.tzinfo else stated.replace(tzinfo=UTC)).astimezone(UTC) + waited
        except (ValueError, TypeError, OverflowError):
            return None

    async def close(self) -> None:
        """Drop all connections. A later `send` opens new ones."""
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    def check_url(self, url: str) -> None:
        """Raise ValueError if these settings could never call `url`, so that it is found out early."""
        secure = split_url(url).scheme == "https"
        if not secure and not self._insecure:
            raise ValueError(f"{url} is not encrypted; use https://, or allow it with insecure_http")
        if secure and self.credentials is None and self._policy is not None:  # a VEN must know who pushes
            raise ValueError(f"{url} needs credentials: a certificate, its key and the peer's CA")
        if self._policy is not None:
            self._policy.check_url(url)
        self._access.proxy_for(url)

    def _new_call(self, url: str, callee: Peer, pinned: str | None) -> "Call":
        from ._connector import Call

        proxy = self._access.proxy_for(url)
        return Call(callee, pinned, self.credentials, proxy.url if proxy else None)

    @contextlib.asynccontextmanager
    async def _in_time(self, target: str, call: "Call") -> AsyncIterator[None]:
        """Bound the time that a call takes, and turn whatever goes wrong with it into a TransportError."""
        import aiohttp

        try:
            async with asyncio.timeout(self._timeout):
                yield
        except TimeoutError:
            raise TransportError(f"{target} did not answer in {self._timeout:g} s", retryable=True) from None
        except CertificateError as error:
            raise TransportError(str(error), retryable=False) from None
        except aiohttp.ClientResponseError as error:
            # It quotes the peer, and holds the request's headers, so it is not kept as the cause.
            error.message = self._access.redact(error.message)
            raise explain_failure(error, target, call) from None
        except (aiohttp.ClientError, OSError) as error:
            raise explain_failure(error, target, call) from error

    async def _request(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | None,
        call: "Call",
        choice: TlsChoice,
    ) -> Response:
        import aiohttp

        from ._connector import Connector, current_call

        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=Connector(self._policy, self._connections),
                timeout=aiohttp.ClientTimeout(),
                cookie_jar=aiohttp.CookieJar(unsafe=True)
                if self._policy is None
                else aiohttp.DummyCookieJar(),
                auto_decompress=False,
                skip_auto_headers=("Accept", "Accept-Encoding"),
            )
        secure = target.startswith("https:")
        context = self._tls.context(self.credentials, choice, call.pinned is None) if secure else None
        proxy = self._access.proxy_for(_origin_of(target))
        proxy_headers = proxy.headers if proxy else {}
        most = self.wire.limits.body_bytes
        token = current_call.set(call)
        try:
            async with self._session.request(
                method,
                target,
                data=body,
                # The proxy reads a plain request itself, and of a tunnelled one only the CONNECT.
                headers={**self._headers, **headers, **({} if secure else proxy_headers)},
                proxy=call.proxy,
                proxy_headers=proxy_headers or None,
                ssl=context or True,
                allow_redirects=False,
            ) as response:
                self._time_headers = response.headers.get("Date", ""), response.headers.get("Age", "")
                data = bytearray()
                async for chunk in response.content.iter_any():
                    data += chunk
                    if len(data) > most:
                        cause = f"the reply of {target} is over the limit of {most} bytes"
                        raise TransportError(cause, retryable=False, status=response.status)
                return response.status, response.headers, bytes(data)
        finally:
            current_call.reset(token)


def _origin_of(url: str) -> str:
    return "/".join(url.split("/", 3)[:3])
