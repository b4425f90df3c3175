"""Signing in and out, and the first operator."""

import re

from aiohttp import web

from .._model._access import API_TOKEN, Forbidden, Invalid
from .._model._parties import NewUser
from ._forms import Form
from ._request import Done, Visit
from ._server import Console


def add_pages(console: Console) -> None:
    accounts = console.trading.accounts

    async def open_session(visit: Visit, name: str, password: str) -> None:
        try:
            session = await accounts.sign_in(name, password)
        except Forbidden as error:
            raise Invalid({"password": str(error)}) from None
        if visit.session:
            await accounts.sign_out(visit.session)
        visit.set_cookie("session", session.secret)

    @console.page("/sign-in", public=True)
    async def sign_in_page(visit: Visit) -> web.Response:
        wanted = _own_path(visit.request.query.get("next", ""))
        if visit.session and not visit.sent:
            return visit.go(Done(wanted))
        if not (visit.sent or "participant" in visit.request.query or await accounts.has_operator()):
            return visit.go(Done("/setup"))
        return visit.page("sign_in", form=visit.form("/sign-in", {"next": wanted}))

    @console.action("/sign-in", sign_in_page, public=True)
    async def sign_in(visit: Visit, form: Form) -> Done:
        name = form.text("name", required=True) or ""
        form.check()
        await open_session(visit, name, form.values.get("password", ""))
        return Done(_own_path(form.values.get("next", "")))

    @console.action("/sign-out", sign_in_page)
    async def sign_out(visit: Visit, _: Form) -> Done:
        assert visit.session is not None
        await accounts.sign_out(visit.session)
        visit.set_cookie("session", None)
        return Done("/sign-in", "You are signed out.")

    @console.page("/setup", public=True)
    async def setup_page(visit: Visit) -> web.Response:
        if await accounts.has_operator():
            return visit.go(Done("/sign-in"))
        return visit.page("setup", form=visit.form("/setup"))

    @console.action("/setup", setup_page, public=True)
    async def add_first_operator(visit: Visit, form: Form) -> Done:
        """The API's token can add users anyway, so this gives its holder nothing new."""
        if await accounts.has_operator():
            return Done("/sign-in", "There is an operator already.")
        if not console.api.is_token(form.values.get("token", "")):
            form.fault("token", "is not this server's API token")
        name, password = form.text("name", required=True), form.new_password("password")
        new = form.model(NewUser, name=name, password=password, role="operator")
        await accounts.add_user(API_TOKEN, new, key=form.key)
        await open_session(visit, new.name, password)
        return Done("/", f"You are signed in as {new.name}, the first operator.")


def _own_path(wanted: str) -> str:
    """Browsers take `//host` and `/\\host` to another site."""
    return wanted if re.fullmatch(r"/(?!/)[!-\[\]-~]*", wanted) else "/"
