"""What every page passes through: the session, the CSRF check, repeats, errors and the security headers."""

import asyncio
import hashlib
import logging
import re
from collections.abc import Awaitable, Callable
from functools import partial
from http import HTTPStatus
from urllib.parse import parse_qsl, urlencode

from aiohttp import BodyPartReader, web
from aiohttp.typedefs import Handler

from ...vtn import Conflict, DatabaseUnavailable, NotFound, OperatorApi
from .._model._access import Forbidden
from .._services import Services
from .._store._context import Core
from ._forms import Form
from ._request import Done, Visit
from ._templates import STATIC_FILES

_log = logging.getLogger("negawatt.trading.console")

Page = Callable[[Visit], Awaitable[web.Response]]
Action = Callable[[Visit, Form], Awaitable[Done | web.Response]]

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


class Console:
    def __init__(self, api: OperatorApi, trading: Services, core: Core) -> None:
        self.api, self.vtn, self.trading, self._core = api, api.vtn, trading, core
        self.rulebook = core.rulebook
        self._recent: dict[bytes, asyncio.Future[Done | web.Response]] = {}
        api.app.router.add_get("/console/{name}", _static_file)
        api.app.middlewares.append(self._unknown_address)

    def page(
        self, path: str, *, operators_only: bool = False, public: bool = False
    ) -> Callable[[Page], Page]:
        def add(show: Page) -> Page:
            serve = partial(self._serve, show, operators_only, public)
            self.api.app.router.add_get(_pattern(path), serve)
            return show

        return add

    def action(
        self,
        path: str,
        again: Page,
        *,
        operators_only: bool = False,
        public: bool = False,
        largest_file: int = 0,
    ) -> Callable[[Action], Action]:
        """Take a form, and a file of up to `largest_file` bytes. If refused, `again` shows its faults."""

        def add(act: Action) -> Action:
            serve = partial(
                self._serve, partial(self._submit, act, again, largest_file), operators_only, public
            )
            self.api.app.router.add_post(_pattern(path), serve)
            return act

        return add

    def currency(self, kind: str) -> str:
        return self.rulebook.rules[kind].currency

    async def audit(self, visit: Visit, form: Form, action: str, subject: str, detail: object = None) -> None:
        """Log a change that was made on the VTN, which knows no users."""
        await self._core.audit(visit.caller, form.key, action, subject, detail)

    async def _serve(
        self, answer: Page, operators_only: bool, public: bool, request: web.Request
    ) -> web.Response:
        visit = Visit(request, self.trading.settings.timezone, self._core.now())
        try:
            if secret := visit.cookie("session"):
                visit.session = await self.trading.accounts.session(secret)
            if "%00" in request.raw_path:  # PostgreSQL cannot even search for it
                raise ValueError("the address holds a NUL character")
            if visit.session is None and not public:
                response = visit.go(_to_sign_in(request))
            else:
                if operators_only:
                    visit.caller.require_operator()
                response = await answer(visit)
        except Exception as error:
            response = _error_page(visit, error)
        response.headers.update(_HEADERS)
        visit.put_cookies(response)
        return response

    async def _submit(self, act: Action, again: Page, largest_file: int, visit: Visit) -> web.Response:
        if largest_file and visit.request.content_type == "multipart/form-data":
            values, file = await _read_upload(visit.request, largest_file)
            body = urlencode(values).encode() + hashlib.sha256(file).digest()
        else:
            body, file = await visit.request.read(), b""
            values = dict(parse_qsl(body.decode(), keep_blank_values=True, max_num_fields=_MOST_FIELDS))
        if not visit.is_own_form(values.get("csrf", "")) or not re.fullmatch(
            r"[\w-]{16,64}", values.get("key", ""), re.ASCII
        ):
            raise Forbidden(_NOT_OUR_FORM)
        form, status = Form(visit.request.rel_url.raw_path, values, visit.zone, visit.csrf_token), 200
        form.file = file
        if not form.flag("more"):  # that button only adds a row
            status = 422
            try:
                with form.catching():
                    outcome = await self._once(act, visit, form, body)
                    return visit.go(outcome) if isinstance(outcome, Done) else outcome
            except Conflict as error:
                status = 409
                form.fault("", _KEY_REUSED if form.key in str(error) else str(error))
        visit.sent = form
        response = await again(visit)
        if response.status == 200:
            response.set_status(status)
        return response

    async def _once(self, act: Action, visit: Visit, form: Form, body: bytes) -> Done | web.Response:
        """A double click gets the first click's answer.

        This is only for a kind answer. What keeps a repeat harmless on another node, or after a restart, is
        the form's idempotency key or the state that the first request left.
        """
        if visit.session is None:
            return await act(visit, form)
        request = hashlib.sha256(form.action.encode(errors="replace") + body).digest()
        if earlier := self._recent.get(request):
            await asyncio.wait([earlier])
            if not earlier.cancelled() and isinstance(done := earlier.result(), Done):
                return done
        self._recent[request] = answer = asyncio.get_running_loop().create_future()
        if len(self._recent) > _REMEMBERED_FORMS:
            del self._recent[next(iter(self._recent))]
        try:
            outcome = await act(visit, form)
            if isinstance(outcome, Done):  # a page may hold a secret, and is not kept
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

        async def refuse(_: Visit) -> web.Response:
            raise NotFound("there is no page at this address")

        return await self._serve(refuse, False, True, request)


async def _read_upload(request: web.Request, largest_file: int) -> tuple[dict[str, str], bytes]:
    """The fields, and the content of the one named "file", which is left among them as blank."""
    parts: dict[str, bytearray] = {}
    room = largest_file + 2**16
    async for part in await request.multipart():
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


def _pattern(path: str) -> str:
    return path.replace("}", ":[^/]+}")


def _to_sign_in(request: web.Request) -> Done:
    if request.method == "POST":
        return Done("/sign-in", "Your session has ended. Sign in, and check whether your change was made.")
    return Done("/sign-in" if request.raw_path == "/" else f"/sign-in?{urlencode({'next': request.rel_url})}")


def _error_page(visit: Visit, error: Exception) -> web.Response:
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
            _log.error("%s %r failed", visit.request.method, visit.request.path, exc_info=error)
            status, text = 500, "the server failed; its log has the cause"
    visit.sent = None
    response = visit.page("error", title=HTTPStatus(status).phrase.capitalize(), text=text)
    response.set_status(status)
    return response


async def _static_file(request: web.Request) -> web.Response:
    if (file := STATIC_FILES.get(request.match_info["name"])) is None:
        raise web.HTTPNotFound
    lasting = request.query.get("v") == file.version
    headers = _HEADERS | {"Cache-Control": "max-age=31536000, immutable" if lasting else "no-cache"}
    return web.Response(body=file.body, content_type=file.content_type, charset="utf-8", headers=headers)
