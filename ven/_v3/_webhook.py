"""Hears the VTN's webhooks. A notification is only a reason to poll, so nothing that it says is believed."""

import hmac
import secrets
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from ...schemas import Profile, v3
from ...transport import TransportError
from ...transport._json_client import JsonClient
from .._types import Push
from ._api import VtnApi

if TYPE_CHECKING:
    import ssl

    from aiohttp import web

_PATH = "/openadr3/notifications"
_LONGEST_ECHO = 1024
_OPERATIONS = (("CREATE", "UPDATE", "DELETE"), ("POST", "PUT", "DELETE"))  # 3.0 has either set of words


class WebhookListener:
    """A small server with no client certificates. Raises ValueError for settings that cannot work."""

    def __init__(self, push: Push, client: JsonClient, *, secure: bool) -> None:
        if push.address is None and push.host in ("", "0.0.0.0", "::"):
            raise ValueError(
                f"the VTN cannot call {push.host!r}; give the push address that reaches this VEN"
            )
        if push.vtn_fingerprints:
            raise ValueError("an OpenADR 3 VTN shows no certificate to a webhook; leave out vtn_fingerprints")
        if push.address:
            client.check_url(push.address)
        wants_tls = push.address.startswith("https:") if push.address else secure or bool(client.credentials)
        self._push, self._client = push, client
        self._serves_tls = wants_tls and client.credentials is not None  # else a proxy in front has the TLS
        self.token = secrets.token_urlsafe(32)
        self.url = ""
        self._credentials = client.credentials
        self._runner: web.ServerRunner | None = None

    async def open(self, on_notification: Callable[[], None]) -> None:
        """Listen. Raises OSError if the port is taken, or CertificateError for an outdated certificate."""
        from aiohttp import web

        async def handle(request: web.BaseRequest) -> web.Response:
            if request.method == "GET" and "echo" in request.query:
                echo = request.query["echo"][:_LONGEST_ECHO]
                return web.Response(text=echo, headers={"X-Content-Type-Options": "nosniff"})
            if request.method != "POST":
                return web.Response(status=405, headers={"Allow": "POST"})
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, f"Bearer {self.token}".encode()):
                return web.Response(status=401, headers={"WWW-Authenticate": "Bearer"})
            on_notification()
            return web.json_response({})

        context = self._tls_context()
        self._runner = runner = web.ServerRunner(web.Server(handle, access_log=None), shutdown_timeout=2)
        await runner.setup()
        await web.TCPSite(runner, self._push.host, self._push.port, ssl_context=context).start()
        host = f"[{self._push.host}]" if ":" in self._push.host else self._push.host
        base = self._push.address or f"{'https' if context else 'http'}://{host}:{runner.addresses[0][1]}"
        self.url = base.rstrip("/") + _PATH

    def _tls_context(self) -> "ssl.SSLContext | None":
        self._credentials = credentials = self._client.credentials
        return (
            credentials.server_context(client_certificate=False) if credentials and self._serves_tls else None
        )

    @property
    def needs_opening(self) -> bool:
        """Whether it is not listening, or is doing so with a certificate that has been replaced."""
        return not self.url or (self._serves_tls and self._credentials is not self._client.credentials)

    async def close(self) -> None:
        runner, self._runner, self.url = self._runner, None, ""
        if runner:
            await runner.cleanup()


async def subscribe(
    api: VtnApi, listener: WebhookListener, client_name: str, program_ids: Iterable[str]
) -> None:
    """Make the VEN's subscriptions those for this listener, and no others. Raises TransportError."""
    wanted: set[str | None] = {None}
    if api.profile is Profile.V3_0:  # where each must name a program
        programs = api.read_each(v3.Program, (await api.list_all("programs")).documents)
        wanted = {*program_ids, *(each.id for each in programs if each.id)}
    for each in await list_own(api, client_name):
        is_current = [(op.callback_url, op.bearer_token) for op in each.object_operations] == [
            (listener.url, listener.token)
        ]
        if is_current and each.program_id in wanted:
            wanted.remove(each.program_id)
        elif each.id:
            await api.delete("subscriptions", each.id)
    for program_id in wanted:
        for words in _OPERATIONS:
            operations = v3.ObjectOperations(
                objects=("EVENT", "PROGRAM"),
                operations=words,
                callback_url=listener.url,
                bearer_token=listener.token,
            )
            subscription = v3.Subscription(
                client_name=client_name, program_id=program_id, object_operations=(operations,)
            )
            try:
                await api.post("subscriptions", subscription)
                break
            except TransportError as error:
                if error.status not in (400, 422) or api.profile is Profile.V3_1 or words == _OPERATIONS[-1]:
                    raise


async def list_own(api: VtnApi, client_name: str) -> list[v3.Subscription]:
    """List the subscriptions that a Negawatt VEN of this name has made. A 3.0 VTN may show everyone's."""
    listing = await api.list_all("subscriptions", clientName=client_name)
    return [
        each
        for each in api.read_each(v3.Subscription, listing.documents)
        if each.client_name == client_name
        and all(op.callback_url.endswith(_PATH) for op in each.object_operations)
    ]
