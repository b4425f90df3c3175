"""Signing in and out, and the first operator."""

import re

from aiohttp import web

from .._model._access import API_TOKEN, Forbidden, Invalid
from .._model._parties import NewUser
from ._forms import Form
from ._request import PageRequest, Redirect
from ._server import Console


def add_pages(console: Console) -> None:
    accounts = console.trading.accounts

    async def open_session(request: PageRequest, name: str, password: str, code: str = "") -> None:
        try:
            session = await accounts.sign_in(name, password, code)
        except Forbidden as error:
            raise Invalid({"password": str(error)}) from None
        if request.session:
            await accounts.sign_out(request.session)
        request.set_cookie("session", session.secret)

    @console.page("/sign-in", public=True)
    async def sign_in_page(request: PageRequest) -> web.Response:
        wanted = _own_path(request.http.query.get("next", ""))
        if request.session and not request.sent:
            return request.redirect(Redirect(wanted))
        if not (request.sent or "participant" in request.http.query or await accounts.has_operator()):
            return request.redirect(Redirect("/setup"))
        return request.page("sign_in", form=request.form("/sign-in", {"next": wanted}))

    @console.action("/sign-in", sign_in_page, public=True)
    async def sign_in(request: PageRequest, form: Form) -> Redirect:
        name = form.text("name", required=True) or ""
        form.check()
        await open_session(request, name, form.values.get("password", ""), form.values.get("code", ""))
        return Redirect(_own_path(form.values.get("next", "")))

    @console.action("/sign-out", sign_in_page)
    async def sign_out(request: PageRequest, _: Form) -> Redirect:
        assert request.session is not None
        await accounts.sign_out(request.session)
        request.set_cookie("session", None)
        return Redirect("/sign-in", "You are signed out.")

    @console.page("/setup", public=True)
    async def setup_page(request: PageRequest) -> web.Response:
        if await accounts.has_operator():
            return request.redirect(Redirect("/sign-in"))
        return request.page("setup", form=request.form("/setup"))

    @console.action("/setup", setup_page, public=True)
    async def add_first_operator(request: PageRequest, form: Form) -> Redirect:
        """The API's token can add users anyway, so this gives its holder nothing new."""
        if await accounts.has_operator():
            return Redirect("/sign-in", "There is an operator already.")
        if not console.api.is_token(form.values.get("token", "")):
            form.fault("token", "is not this server's API token")
        name, password = form.text("name", required=True), form.new_password("password")
        new = form.model(NewUser, name=name, password=password, role="operator")
        await accounts.add_user(API_TOKEN, new, key=form.key)
        await open_session(request, new.name, password)
        return Redirect("/", f"You are signed in as {new.name}, the first operator.")


def _own_path(wanted: str) -> str:
    """Browsers take `//host` and `/\\host` to another site."""
    return wanted if re.fullmatch(r"/(?!/)[!-\[\]-~]*", wanted) else "/"
