"""Users, their passwords and API tokens, the audit log and notifications."""

import segno
from aiohttp import web

from .._model._access import OPERATORS, STAFF, Forbidden, Invalid
from .._model._parties import NewUser, SecondFactorSetup, Token, UserChange
from .._store import _tables as db
from ._choices import choices_of
from ._forms import Form
from ._lists import read_list
from ._lists._administration import AUDIT, NOTIFICATIONS, USERS
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path


def add_pages(console: Console) -> None:
    accounts = console.trading.accounts

    @console.page("/users", roles=OPERATORS)
    async def users(request: PageRequest) -> web.Response:
        return request.page(
            "users",
            users=await read_list(request, USERS),
            customers=await choices_of(console, request, "customers"),
            form=request.form("/users"),
        )

    @console.action("/users", users, roles=OPERATORS)
    async def add_user(request: PageRequest, form: Form) -> Redirect:
        new = form.model(
            NewUser,
            name=form.text("name", required=True),
            password=form.new_password("password"),
            role=form.text("role"),
            customer_id=form.text("customer_id"),
        )
        user = await accounts.add_user(request.caller, new, key=form.key)
        return Redirect("/users", f"{user.name} can now sign in.")

    async def show(
        request: PageRequest, new_token: Token | None = None, setup: SecondFactorSetup | None = None
    ) -> web.Response:
        user = await accounts.user(request.caller, request["name"])
        tokens = await accounts.tokens(request.caller, user.name)
        return request.page(
            "user",
            user=user,
            tokens=tokens,
            new_token=new_token,
            setup=setup,
            codes_left=await accounts.count_recovery_codes(request.caller, user.name),
            customer=user.customer_id
            and await console.trading.portfolio.customer(request.caller, user.customer_id),
            qr=setup and _qr_code(setup.uri),
        )

    console.page("/users/{name}")(show)

    @console.action("/users/{name}/password", show)
    async def set_password(request: PageRequest, form: Form) -> Redirect:
        change = form.model(
            UserChange,
            password=form.new_password("password"),
            current_password=form.values.get("current_password"),
        )
        user = await accounts.change_user(request.caller, request["name"], change)
        if user.name == request.caller.name:
            return Redirect("/sign-in", "Your password is changed. Sign in with the new one.")
        return Redirect(
            path("users", user.name),
            "The password is set, and the user's sessions and API tokens have ended.",
        )

    @console.action("/users/{name}/access", show, roles=OPERATORS)
    async def set_access(request: PageRequest, form: Form) -> Redirect:
        if request["name"] == request.caller.name:
            raise Invalid({"": "only another operator can disable you"})
        user = await accounts.user(request.caller, request["name"])
        if user.disabled != form.flag("disabled"):
            user = await accounts.change_user(
                request.caller, user.name, UserChange(disabled=not user.disabled)
            )
        return Redirect(
            path("users", user.name), f"{user.name} is {'disabled' if user.disabled else 'enabled'}."
        )

    @console.action("/users/{name}/second-factor", show)
    async def begin_second_factor(request: PageRequest, form: Form) -> web.Response:
        _require_own(request)
        await console.require_first_sending(request, form)
        setup = await accounts.begin_second_factor(request.caller, form.values.get("current_password", ""))
        return await show(request, setup=setup)

    @console.action("/users/{name}/second-factor/confirm", show)
    async def confirm_second_factor(request: PageRequest, form: Form) -> Redirect:
        _require_own(request)
        await accounts.confirm_second_factor(request.caller, form.values.get("code", ""))
        return Redirect("/sign-in", "The second factor is on. Sign in with your password and the next code.")

    @console.action("/users/{name}/second-factor/remove", show)
    async def remove_second_factor(request: PageRequest, form: Form) -> Redirect:
        password, code = (form.values.get(name, "") for name in ("current_password", "code"))
        user = await accounts.remove_second_factor(
            request.caller, request["name"], password=password, code=code
        )
        ended = ", and the user's sessions have ended" * (user.name != request.caller.name)
        return Redirect(path("users", user.name), f"The second factor is removed{ended}.")

    @console.action("/users/{name}/tokens", show)
    async def add_token(request: PageRequest, form: Form) -> web.Response:
        label = form.text("label", required=True) or ""
        form.check()
        return await show(
            request, await accounts.add_token(request.caller, request["name"], label, key=form.key)
        )

    @console.action("/users/{name}/tokens/{id}/revoke", show)
    async def revoke_token(request: PageRequest, _: Form) -> Redirect:
        await accounts.revoke_token(request.caller, request["name"], request["id"])
        return Redirect(path("users", request["name"]), "The token is revoked.")

    @console.page("/audit", roles=STAFF)
    async def audit(request: PageRequest) -> web.Response:
        return request.page("audit", entries=await read_list(request, AUDIT))

    @console.page("/notifications", roles=STAFF)
    async def notifications(request: PageRequest) -> web.Response:
        return request.page("notifications", notifications=await read_list(request, NOTIFICATIONS))

    @console.page("/notifications/{id}", roles=STAFF)
    async def notification(request: PageRequest) -> web.Response:
        found = await request.context.read(lambda connection: db.outbox.get(connection, request["id"]))
        return request.page("notification", notification=found)

    @console.action("/notifications/{id}/retry", notification, roles=OPERATORS)
    async def retry(request: PageRequest, _: Form) -> Redirect:
        await console.trading.outbox.retry(request.caller, request["id"])
        return Redirect(path("notifications", request["id"]), "It will be tried again.")


def _require_own(request: PageRequest) -> None:
    if request["name"] != request.caller.name:
        raise Forbidden("users set up their own second factor")


def _qr_code(text: str) -> tuple[int, str]:
    """Return the width of a QR code, and its dark squares as an SVG path."""
    rows = [list(row) for row in segno.make(text, micro=False).matrix_iter()]
    squares = (f"M{x} {y}h1v1h-1z" for y, row in enumerate(rows) for x, is_dark in enumerate(row) if is_dark)
    return len(rows), "".join(squares)
