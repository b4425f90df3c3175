"""Simple HTTP, with the headers and bodies left as they were on the wire."""

import asyncio
import os
import re
import ssl
from collections.abc import Mapping

import aiohttp
from aiohttp import web
from yarl import URL

from ..certs import explain_handshake
from ._link import Packet, PeerLostError, Receiver
from ._settings import Settings
from ._tls import TlsServer

_MAX_BODY_BYTES = 16 * 1024 * 1024
_BUSY = (429, 503)
_SUFFIX = re.compile(r"(/OpenADR2/Simple(/2\.0b)?(/(Ei\w+|OadrPoll))?)?/*$")


def service_url(base: str, service: str, profile: str = "2.0b") -> str:
    return f"{_SUFFIX.sub('', base, count=1)}/OpenADR2/Simple/{'2.0b/' if profile == '2.0b' else ''}{service}"


def lower_names(headers: Mapping[str, str]) -> dict[str, str]:
    return {name.lower(): value for name, value in headers.items()}


def describe_os_error(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)


def _parse(url: str) -> URL:
    """A push VEN's address is the peer's own text, so a bad one is its fault and not the user's."""
    try:
        parsed = URL(url, encoded=True)
        parsed.port  # noqa: B018 (it is checked when read)
    except ValueError as error:
        raise PeerLostError(f"{url!r} is not a URL: {error}") from None
    return parsed


async def is_listening(url: str, settings: Settings) -> bool:
    target = _parse(url)
    try:
        async with asyncio.timeout(settings.timeout.total_seconds()):
            _, writer = await asyncio.open_connection(target.host, target.port)
    except OSError:
        return False
    writer.close()
    return True


class HttpLink:
    def __init__(self, settings: Settings, *, listen: bool) -> None:
        self._settings = settings
        self._listen = listen
        self._runner: web.ServerRunner | None = None
        self.address = ""
        self.tls = TlsServer(settings) if listen and not settings.insecure_http else None

    async def open(self, receiver: Receiver) -> None:
        settings = self._settings
        self._receiver = receiver
        self._client = aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(total=settings.timeout.total_seconds()),
            skip_auto_headers=("Accept", "Accept-Encoding"),
            cookie_jar=aiohttp.DummyCookieJar(),
        )
        if not self._listen:
            return
        self._runner = web.ServerRunner(web.Server(self._serve, access_log=None), shutdown_timeout=0.5)
        await self._runner.setup()
        context = self.tls.context if self.tls else None
        try:
            await web.TCPSite(self._runner, settings.host, settings.port, ssl_context=context).start()
        except OSError as error:
            raise ValueError(
                f"cannot listen on {settings.host}:{settings.port}: {describe_os_error(error)}"
            ) from None
        own = URL.build(
            scheme="https" if self.tls else "http", host=settings.host, port=self._runner.addresses[0][1]
        )
        self.address = settings.address or str(own)

    async def close(self) -> None:
        await self._client.close()
        if self._runner:
            await self._runner.cleanup()

    async def _serve(self, request: web.BaseRequest) -> web.Response:
        if request.method != "POST":
            return web.Response(status=501)
        raw = await request.clone(client_max_size=_MAX_BODY_BYTES).read()
        if self.tls and not self.tls.admit(request.get_extra_info("ssl_object")):
            response = web.Response(status=503)
        else:
            body = await self._receiver(
                Packet(raw=raw, path=request.raw_path, headers=lower_names(request.headers))
            )
            response = web.Response(body=body, content_type="application/xml")
        if self.tls and self.tls.rotating:
            response.force_close()
        return response

    async def send(self, address: str, service: str, profile: str, raw: bytes) -> Packet:
        return await self.post(service_url(address, service, profile), raw)

    async def post(
        self,
        url: str,
        raw: bytes,
        *,
        content_type: str = "application/xml",
        tls: ssl.SSLContext | None = None,
    ) -> Packet:
        """With a `tls` context of the caller's own, a failed handshake is an answer like any other."""
        credentials = self._settings.credentials
        context = tls or (credentials.client_context() if credentials and url.startswith("https") else True)
        seconds = self._settings.timeout.total_seconds()
        packet, target = Packet(), _parse(url)
        for attempt in range(4):
            try:
                async with self._client.post(
                    target,
                    data=raw,
                    headers={"Content-Type": content_type},
                    ssl=context,
                    allow_redirects=False,
                ) as response:
                    body = bytearray()
                    async for chunk in response.content.iter_any():
                        body += chunk
                        if len(body) > _MAX_BODY_BYTES:
                            return Packet(failure=f"a reply of more than {_MAX_BODY_BYTES} bytes")
            except TimeoutError:
                return Packet(failure=f"no reply within {seconds:g} s")
            except aiohttp.ClientConnectorError as error:
                cause = error.os_error
                handshake = isinstance(cause, ssl.SSLError | ConnectionResetError)
                if tls and handshake:
                    return Packet(failure="no TLS session")
                reason = explain_handshake(cause) if handshake else describe_os_error(cause)
                raise PeerLostError(f"cannot connect to {target.origin()}: {reason}") from None
            except (aiohttp.ClientError, ssl.SSLError) as error:
                packet = Packet(failure=f"no reply: {' '.join(str(error).split())[:200]}")
                if attempt or tls:  # the first time, it can be an idle connection that the server was closing
                    return packet
                continue
            failure = "" if response.status == 200 else f"HTTP {response.status}"
            packet = Packet(raw=bytes(body), headers=lower_names(response.headers), failure=failure)
            if response.status not in _BUSY:
                break
            await asyncio.sleep(min(2**attempt, seconds))
        return packet
