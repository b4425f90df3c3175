"""What every page passes through: the session, the CSRF check, repeats, errors and the security headers."""

import asyncio
import hashlib
import logging
import re
import secrets
from collections.abc import Awaitable, Callable, Collection
from functools import partial
from http import HTTPStatus
from urllib.parse import parse_qsl, urlencode

from aiohttp import BodyPartReader, web
from aiohttp.typedefs import Handler

from ...vtn import Conflict, DatabaseUnavailable, NotFound, OperatorApi
from .._model._access import EVERYONE, Forbidden, Role
from .._model._fields import Model
from .._services import Services
from .._store._context import Context
from ._forms import Form
from ._health import Surveyor
from ._request import Download, PageRequest, Redirect
from ._templates import STATIC_FILES
from ._templates import path as address

_log = logging.getLogger("negawatt.trading.console")

Page = Callable[[PageRequest], Awaitable[web.Response]]
Action = Callable[[PageRequest, Form], Awaitable[Redirect | web.Response]]

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_MOST_FIELDS = 5000
_REMEMBERED_FORMS = 1000
_NOT_OUR_FORM = "this form has expired, or came from another site; open the page again and repeat the change"
_KEY_REUSED = "this form was sent before with other values, which were saved; send it again to save these too"


class _Sending(Model):
    mark: str


class Console:
    def __init__(self, api: OperatorApi, trading: Services, context: Context) -> None:
        self.api, self.vtn, self.trading, self._context = api, api.vtn, trading, context
        self.rulebook, self.surveyor = context.rulebook, Surveyor(api.vtn)
        self._recent: dict[bytes, asyncio.Future[Redirect | web.Response]] = {}
        self._action_roles: list[tuple[re.Pattern[str], Collection[Role]]] = []
        api.app.router.add_get("/console/{name}", _static_file)
        api.app.middlewares.append(self._unknown_address)

    def page(
        self, path: str, *, roles: Collection[Role] = EVERYONE, public: bool = False
    ) -> Callable[[Page], Page]:
        """Show a page to the users with one of `roles`, or if it is `public` to anyone."""

        def add(show: Page) -> Page:
            self.api.app.router.add_get(_route_pattern(path), partial(self._serve, show, roles, public))
            return show

        return add

    def action(
        self,
        path: str,
        again: Page,
        *,
        roles: Collection[Role] = EVERYONE,
        public: bool = False,
        largest_file: int = 0,
    ) -> Callable[[Action], Action]:
        """Take a form, and a file of up to `largest_file` bytes. If refused, `again` shows its faults.

        Pages leave the form out for a user with none of `roles`.
        """

        def add(act: Action) -> Action:
            serve = partial(self._serve, partial(self._submit, act, again, largest_file), roles, public)
            self.api.app.router.add_post(_route_pattern(path), serve)
            self._action_roles.append((re.compile(re.sub(r"\{\w+\}", "[^/]+", path)), roles))
            return act

        return add

    def currency(self, kind: str) -> str:
        return self._context.rulebooks.configured[kind].rules.currency

    async def audit(
        self, request: PageRequest, form: Form, action: str, subject: str, detail: object = None
    ) -> None:
        """Log a change that was made on the VTN, which knows no users."""
        await self._context.audit(request.caller, form.key, action, subject, detail)

    async def require_first_sending(self, request: PageRequest, form: Form) -> None:
        """Raise `Conflict` for a form that was sent before, whose answer held a secret.

        A reload of that answer would otherwise replace the secret that the user has just copied.
        """
        mark = _Sending(mark=secrets.token_hex(8))
        if (
            await self._context.create(request.caller, form.key, form.action, _Sending, lambda tx: mark)
            != mark
        ):
            raise Conflict(
                "this was done before, and its secret cannot be shown again; if you missed it, repeat it"
            )

    def _roles_of_action(self, action: str) -> Collection[Role]:
        return next((roles for pattern, roles in self._action_roles if pattern.fullmatch(action)), EVERYONE)

    async def _serve(
        self, answer: Page, roles: Collection[Role], public: bool, http: web.Request
    ) -> web.Response:
        request = PageRequest(http, self._context, self._roles_of_action)
        try:
            if secret := request.cookie("session"):
                request.session = await self.trading.accounts.session(secret)
            await self._follow_proxy(request, public)
            if "%00" in http.raw_path:  # PostgreSQL cannot even search for it
                raise ValueError("the address holds a NUL character")
            if request.session is None and not public:
                response = request.redirect(_sign_in_redirect(http))
            elif request.must_set_up_second_factor and not _leads_to_second_factor(request):
                response = request.redirect(Redirect(address("users", request.caller.name)))
            else:
                if request.session:
                    request.caller.require(roles)
                response = await answer(request)
        except Download as download:
            response = download.response
        except Exception as error:
            response = _error_page(request, error)
        response.headers.update(_HEADERS)
        request.put_cookies(response)
        return response

    async def _follow_proxy(self, request: PageRequest, public: bool) -> None:
        """Sign in the user that a trusted proxy names, whoever's cookie the browser holds."""
        proxy, http, accounts = self.trading.settings.trusted_proxy, request.http, self.trading.accounts
        if proxy is None or not (names := http.headers.getall(proxy.header, [])):
            return
        if not proxy.is_sender(http.remote, http.headers.get("X-Proxy-Secret", "")):
            return
        earlier, request.session = request.session, None
        if len(names) > 1:
            raise Forbidden(f"the proxy must replace the header {proxy.header}, and not add to it")
        name = names[0].removesuffix(f"@{proxy.domain}") if proxy.domain else names[0]
        if earlier and earlier.caller.name == name:
            request.session = earlier
        elif session := await accounts._sign_in_by_proxy(name):
            request.session = session
            request.set_cookie("session", session.secret)
        elif not public and await accounts.has_operator():
            raise Forbidden(f"there is no enabled user {name!r}; ask an operator to add you")
        request.is_by_proxy = True

    async def _submit(
        self, act: Action, again: Page, largest_file: int, request: PageRequest
    ) -> web.Response:
        if largest_file and request.http.content_type == "multipart/form-data":
            values, file = await _read_upload(request.http, largest_file)
            body = urlencode(values).encode() + hashlib.sha256(file).digest()
        else:
            body, file = await request.http.read(), b""
            values = dict(parse_qsl(body.decode(), keep_blank_values=True, max_num_fields=_MOST_FIELDS))
        if not request.is_own_form(values.get("csrf", "")) or not re.fullmatch(
            r"[\w-]{16,64}", values.get("key", ""), re.ASCII
        ):
            raise Forbidden(_NOT_OUR_FORM)
        form, status = Form(request.http.rel_url.raw_path, values, request.zone, request.csrf_token), 200
        form.file = file
        if not form.flag("more"):  # that button only adds a row
            status = 422
            try:
                with form.catching():
                    outcome = await self._act_once(act, request, form, body)
                    return request.redirect(outcome) if isinstance(outcome, Redirect) else outcome
            except Conflict as error:
                status = 409
                form.fault("", _KEY_REUSED if form.key in str(error) else str(error))
        request.sent = form
        response = await again(request)
        if response.status == 200:
            response.set_status(status)
        return response

    async def _act_once(
        self, act: Action, request: PageRequest, form: Form, body: bytes
    ) -> Redirect | web.Response:
        """A double click gets the first click's answer.

        This only spares the user an error page. What keeps a repeat harmless on another node, or after
        a restart, is the form's idempotency key or the state that the first request left.
        """
        if request.session is None:
            return await act(request, form)
        digest = hashlib.sha256(form.action.encode(errors="replace") + body).digest()
        if earlier := self._recent.get(digest):
            await asyncio.wait([earlier])
            if not earlier.cancelled() and isinstance(first := earlier.result(), Redirect):
                return first
        self._recent[digest] = answer = asyncio.get_running_loop().create_future()
        if len(self._recent) > _REMEMBERED_FORMS:
            del self._recent[next(iter(self._recent))]
        try:
            outcome = await act(request, form)
            if isinstance(outcome, Redirect):  # a page may hold a secret, and is not kept
                answer.set_result(outcome)
            return outcome
        finally:
            answer.cancel()

    @web.middleware
    async def _unknown_address(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        error = request.match_info.http_exception
        is_browser = "text/html" in request.headers.get("Accept", "")
        if error is None or not is_browser or request.path.startswith("/api/"):
            return await handler(request)

        async def refuse(_: PageRequest) -> web.Response:
            raise NotFound("there is no page at this address")

        return await self._serve(refuse, EVERYONE, True, request)


async def _read_upload(http: web.Request, largest_file: int) -> tuple[dict[str, str], bytes]:
    """The fields, and the content of the one named "file", which is left among them as blank."""
    parts: dict[str, bytearray] = {}
    room = largest_file + 2**16
    async for part in await http.multipart():
        if not isinstance(part, BodyPartReader) or not part.name or part.name in parts or len(parts) > 50:
            raise ValueError("this is not the form that the page sends")
        content = parts[part.name] = bytearray()
        while not part.at_eof():
            content += (chunk := await part.read_chunk(2**16))
            if (room := room - len(chunk)) < 0:
                raise web.HTTPRequestEntityTooLarge(
                    largest_file, 0, text=f"a file may have {largest_file >> 20} MB"
                )
    file = bytes(parts.pop("file", b""))
    return {name: content.decode() for name, content in parts.items()} | {"file": ""}, file


def _route_pattern(path: str) -> str:
    return path.replace("}", ":[^/]+}")


def _sign_in_redirect(http: web.Request) -> Redirect:
    if http.method == "POST":
        return Redirect(
            "/sign-in", "Your session has ended. Sign in, and check whether your change was made."
        )
    return Redirect("/sign-in" if http.raw_path == "/" else f"/sign-in?{urlencode({'next': http.rel_url})}")


def _leads_to_second_factor(request: PageRequest) -> bool:
    own = f"/users/{request.caller.name}"
    return request.http.path in (own, f"{own}/second-factor", f"{own}/second-factor/confirm", "/sign-out")


def _error_page(request: PageRequest, error: Exception) -> web.Response:
    match error:
        case NotFound():
            status, text = 404, str(error)
        case Forbidden():
            status, text = 403, str(error)
        case Conflict():
            status, text = 409, str(error)
        case DatabaseUnavailable():
            status, text = 503, "the database cannot be reached; reload this page to try again"
        case web.HTTPError():
            status, text = error.status, error.text or error.reason
        case ValueError():
            status, text = 400, str(error)
        case _:
            _log.error("%s %r failed", request.http.method, request.http.path, exc_info=error)
            status, text = 500, "the server failed; its log has the cause"
    request.sent = None
    response = request.page("error", title=HTTPStatus(status).phrase.capitalize(), text=text)
    response.set_status(status)
    return response


async def _static_file(http: web.Request) -> web.Response:
    if (file := STATIC_FILES.get(http.match_info["name"])) is None:
        raise web.HTTPNotFound
    lasting = http.query.get("v") == file.version
    headers = _HEADERS | {"Cache-Control": "max-age=31536000, immutable" if lasting else "no-cache"}
    return web.Response(body=file.body, content_type=file.content_type, charset="utf-8", headers=headers)
