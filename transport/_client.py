"""The calling side of Simple HTTP, for a VEN or a pushing VTN."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ..certs import normalize_fingerprint
from ..schemas import Message, Profile, Service
from ._client_base import BaseHttpClient, Response
from ._client_failures import ADVICE, parse_retry_after
from ._client_tls import TlsChoice
from ._compression import decompress
from ._content_types import BodyFormat, reply_format
from ._errors import Refusal, TransportError, printable
from ._peer import Peer
from ._urls import service_url, split_url

if TYPE_CHECKING:
    from ._connector import Call

_HEADERS = {"Content-Type": "application/xml"}  # rule 53


class HttpClient(BaseHttpClient):
    """Posts messages over kept-alive connections, and follows no redirect. Retrying is left to the caller.

    `http://` URLs need `insecure_http`. `policy` bounds the addresses that may be called, `connections` how
    many requests are out at once, and `compress` asks for compressed replies.

    Without `credentials`, HTTPS shows no client certificate, and trusts the CAs in `ca` or else the system's.
    `basic_auth`, a user name and password, or `bearer_token` goes with every request. `http_proxy` is the URL
    of an outgoing proxy: None takes it from the environment, and "" uses none. A client with a `policy` uses
    no proxy, which would hide the address that is reached.

    Raises ValueError for settings that are malformed or exclude each other.
    """

    async def send(
        self,
        url: str,
        message: Message,
        *,
        profile: Profile = Profile.B,
        service: Service | None = None,
        fingerprint: str | None = None,
    ) -> Message | None:
        """Post `message` to its service below the base `url`, and return the reply, None if it is empty.

        With `fingerprint`, the peer must show that certificate, whatever host it names: devices' certificates
        seldom name one. Raises TransportError, or EncodeError for a message that is not valid.
        """
        try:
            self.check_url(url)
            pinned = None if fingerprint is None else normalize_fingerprint(fingerprint)
        except ValueError as error:
            raise TransportError(str(error), retryable=False) from None
        target = service_url(url, service or message.service, profile)
        callee = Peer(address=split_url(url).hostname or "", profile=profile)
        call = self._new_call(url, callee, pinned)
        async with self._in_time(target, call):
            status, headers, data = await self._post_with_fallback(url, target, message, call)
        if status // 100 != 2:
            raise await self._status_error(target, message, call, status, headers, data)
        try:
            return await self._read_reply(message, call, reply_format(headers), data)
        except Refusal as refusal:
            reason = printable(self._access.redact(refusal.reason), 500)
            raise TransportError(
                f"the reply of {target} cannot be used: {reason}", retryable=False, status=status
            ) from None

    async def _post_with_fallback(self, url: str, target: str, message: Message, call: "Call") -> Response:
        """Post, and again with the other kind of certificate if the handshake shows that it may be needed."""
        import aiohttp

        callee, server = call.peer, (url, call.pinned)
        choice = self._tls.remembered(server)
        tried: dict[TlsChoice, Exception] = {}
        while True:
            call.peer, call.dialled, call.reused = callee, False, False
            signed_for = dataclasses.replace(callee, fingerprint=call.pinned)
            body = self.wire.write(message, signed_for, as_alternate=choice.show_alternate)
            try:
                response = await self._request("POST", target, _HEADERS, body, call, choice)
            except (aiohttp.ClientError, OSError) as error:
                dropped = aiohttp.ServerDisconnectedError | aiohttp.ClientOSError | ConnectionError
                if call.reused and isinstance(error, dropped):  # the peer had just closed an idle connection
                    continue
                tried[choice] = error
                fallback = self._tls.fallback(choice, error, call) if target.startswith("https:") else None
                if fallback is None or fallback in tried:
                    clearest = self._tls.choose_error(list(tried.values()))
                    raise clearest from clearest.__cause__
                choice = fallback
                continue
            self._tls.remember(server, choice if response[0] != 403 else TlsChoice())
            return response

    async def _read_reply(
        self, request: Message, call: "Call", body_format: BodyFormat, data: bytes
    ) -> Message | None:
        data = decompress(data, body_format.coding, self.wire.limits.body_bytes)
        if not data.strip():
            return None
        data = self._access.redact_body(data)
        body_format = dataclasses.replace(body_format, coding="")
        reply, peer = await self.wire.read(data, call.peer, answering=request, body_format=body_format)
        if call.peer.certificate is None and peer.certificate is not None:
            # With no TLS, only this keeps any other holder of a trusted certificate from answering.
            expected = peer.fingerprint == call.pinned if call.pinned else peer.is_host(peer.address)
            if not expected:
                raise Refusal(
                    403, f"it is signed by {peer.fingerprint}, which is not the party that was called"
                )
        return reply

    async def _status_error(
        self,
        target: str,
        request: Message,
        call: "Call",
        status: int,
        headers: Mapping[str, str],
        data: bytes,
    ) -> TransportError:
        reply = None
        with contextlib.suppress(Refusal):
            data = decompress(data, headers.get("Content-Encoding", ""), 65536)
            data = self._access.redact_body(data)
            if b"openadr.org" in data:
                reply = await self._read_reply(
                    request, call, dataclasses.replace(reply_format(headers), coding=""), data
                )
        words = data[:2000].decode(errors="replace")
        if outcome := getattr(reply, "outcome", None):
            words = f"code {outcome.code}, {outcome.description or 'no description'}"
        advice = ADVICE.get(status)
        if status // 100 == 3:
            advice, words = "redirects are not followed", f"it points to {headers.get('Location')}"
        return TransportError(
            f"{target} answered HTTP {status}"
            + (f" ({advice})" if advice else "")
            + (f": {printable(self._access.redact(words))}" if words.strip() else ""),
            retryable=status in (408, 429) or (status >= 500 and status != 501),
            status=status,
            retry_after=parse_retry_after(headers.get("Retry-After", "")),
            reply=reply,
        )
