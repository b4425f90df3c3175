"""One request to the console: who makes it, what it asks, and the ways to answer it."""

import hmac
import re
import secrets
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TypeVar
from urllib.parse import quote, unquote
from zoneinfo import ZoneInfo

from aiohttp import web

from ...vtn import Page
from .._accounts import Session
from .._model._access import Caller, Invalid, Role
from .._store._context import Context
from ._forms import Form
from ._templates import environment

PAGE_SIZE = 50

_T = TypeVar("_T")


def page_of(items: Sequence[_T], cursor: str | None) -> Page[_T]:
    """Return one page of a list that is in memory. Raises `Invalid` for a cursor that no page gave."""
    if not re.fullmatch(r"[0-9]{0,9}", cursor or ""):
        raise Invalid({"cursor": "must come from a link on this page"})
    first = int(cursor or 0)
    last = first + PAGE_SIZE
    return Page(tuple(items[first:last]), str(last) if last < len(items) else None)


@dataclass(frozen=True, slots=True)
class Redirect:
    """Where a form that was accepted leads, and what to say there."""

    path: str
    notice: str = ""


class Download(Exception):
    """Raised while a page is being made, to answer with a CSV file in its place."""

    def __init__(self, name: str, body: bytes) -> None:
        headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
        self.response = web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)


class PageRequest:
    """A request for a page, or a form that was sent."""

    def __init__(
        self, http: web.Request, context: Context, roles_of_action: Callable[[str], Collection[Role]]
    ) -> None:
        self.http, self.context, self.now = http, context, context.now()
        self.zone: ZoneInfo = context.settings.timezone
        """The clock on which times are shown. A page about one program sets that program's."""
        self._roles_of_action = roles_of_action
        self.session: Session | None = None
        self.is_by_proxy = False
        self.sent: Form | None = None
        """The form that is being shown again, with its faults."""
        # Believing a forged header can only make the forger's own cookies stricter.
        self._secure = http.secure or http.headers.get("X-Forwarded-Proto") == "https"
        self._cookies: dict[str, str | None] = {}

    def __getitem__(self, name: str) -> str:
        return self.http.match_info[name]

    @property
    def caller(self) -> Caller:
        assert self.session is not None
        return self.session.caller

    @property
    def must_set_up_second_factor(self) -> bool:
        """Whether that is all that the user may do. Behind a proxy it is the proxy's business."""
        return self.session is not None and self.session.needs_second_factor and not self.is_by_proxy

    @property
    def cursor(self) -> str | None:
        return self.http.query.get("cursor") or None

    @property
    def csrf_token(self) -> str:
        """The session's, or before sign-in one that a cookie repeats."""
        if self.session:
            return self.session.csrf_token
        if not self.cookie("form"):
            self.set_cookie("form", secrets.token_urlsafe(32))
        return self.cookie("form")

    def is_own_form(self, token: str) -> bool:
        if self.http.headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
            return False
        return token.isascii() and hmac.compare_digest(token, self.csrf_token)

    def form(self, action: str, defaults: Mapping[str, object] | None = None) -> Form:
        """The form that posts to `action`: as it was sent if it is being shown again, or else fresh."""
        if self.sent and unquote(self.sent.action) == unquote(action):
            return self.sent
        values = {name: self._field_text(value) for name, value in (defaults or {}).items()}
        form = Form(action, values, self.zone, self.csrf_token)
        form.is_allowed = self.session is None or self.caller.role in self._roles_of_action(action)
        return form

    def filters(self, **defaults: str) -> Form:
        """The query, as a form that leads back to this page."""
        return Form(self.http.rel_url.raw_path, defaults | dict(self.http.query), self.zone)

    def link(self, **changes: str | None) -> str:
        """This page with a changed query, from the start of its list unless a cursor is given."""
        query = dict(self.http.query) | {"cursor": None} | changes
        return str(self.http.rel_url.with_query({name: text for name, text in query.items() if text}))

    def next_hour(self, after: timedelta) -> datetime:
        local = (self.now + after + timedelta(minutes=59)).astimezone(self.zone)
        return local.replace(minute=0, second=0, microsecond=0)

    def page(self, template: str, **context: object) -> web.Response:
        if notice := self.cookie("notice"):
            self.set_cookie("notice", None)
        page = environment(self.zone).get_template(f"{template}.html")
        html = page.render(context, request=self, notice=notice[:300])
        return web.Response(body=html.encode(errors="replace"), content_type="text/html", charset="utf-8")

    def redirect(self, to: Redirect) -> web.Response:
        if to.notice:
            self.set_cookie("notice", to.notice[:300])  # a browser drops a cookie of over 4,096 bytes
        return web.Response(status=303, headers={"Location": to.path})

    def cookie(self, name: str) -> str:
        if name in self._cookies:
            return self._cookies[name] or ""
        text = unquote(self.http.cookies.get(self._cookie_name(name), ""))
        return text if text.isascii() or name == "notice" else ""

    def set_cookie(self, name: str, value: str | None) -> None:
        self._cookies[name] = value

    def put_cookies(self, response: web.StreamResponse) -> None:
        for name, value in self._cookies.items():
            response.set_cookie(
                self._cookie_name(name),
                quote(value or "", safe=""),
                max_age=None if value else 0,
                httponly=True,
                samesite="Lax",
                secure=self._secure,
            )

    def _cookie_name(self, name: str) -> str:
        return f"{'__Host-' * self._secure}negawatt-{name}"  # no sibling domain can set a __Host- cookie

    def _field_text(self, value: object) -> str:
        if isinstance(value, datetime):
            local = value.astimezone(self.zone).replace(tzinfo=None)
            return local.isoformat(timespec="seconds" if local.second else "minutes")
        if isinstance(value, float):
            return repr(value).removesuffix(".0")
        return "" if value is None or value is False else str(value)
