"""Users, their passwords and API tokens, and the audit log."""

from aiohttp import web

from .._model._access import Invalid
from .._model._parties import NewUser, Token, UserChange
from ._forms import Form
from ._request import PAGE_SIZE, Done, Visit
from ._server import Console
from ._templates import path


def add_pages(console: Console) -> None:
    accounts = console.trading.accounts

    @console.page("/users", operators_only=True)
    async def users(visit: Visit) -> web.Response:
        found = await accounts.users(visit.caller, limit=PAGE_SIZE, cursor=visit.cursor)
        return visit.page("users", users=found, form=visit.form("/users"))

    @console.action("/users", users, operators_only=True)
    async def add_user(visit: Visit, form: Form) -> Done:
        new = form.model(
            NewUser,
            name=form.text("name", required=True),
            password=form.new_password("password"),
            role=form.text("role"),
            customer_id=form.text("customer_id"),
        )
        user = await accounts.add_user(visit.caller, new, key=form.key)
        return Done("/users", f"{user.name} can now sign in.")

    async def show(visit: Visit, new_token: Token | None = None) -> web.Response:
        user = await accounts.user(visit.caller, visit["name"])
        tokens = await accounts.tokens(visit.caller, user.name)
        return visit.page("user", user=user, tokens=tokens, new_token=new_token)

    console.page("/users/{name}")(show)

    @console.action("/users/{name}/password", show)
    async def set_password(visit: Visit, form: Form) -> Done:
        change = form.model(
            UserChange,
            password=form.new_password("password"),
            current_password=form.values.get("current_password"),
        )
        user = await accounts.change_user(visit.caller, visit["name"], change)
        if user.name == visit.caller.name:
            return Done("/sign-in", "Your password is changed. Sign in with the new one.")
        return Done(path("users", user.name), "The password is set, and the user is signed out.")

    @console.action("/users/{name}/access", show, operators_only=True)
    async def set_access(visit: Visit, form: Form) -> Done:
        if visit["name"] == visit.caller.name:
            raise Invalid({"": "only another operator can disable you"})
        user = await accounts.user(visit.caller, visit["name"])
        if user.disabled != form.flag("disabled"):
            user = await accounts.change_user(visit.caller, user.name, UserChange(disabled=not user.disabled))
        return Done(path("users", user.name), f"{user.name} is {'disabled' if user.disabled else 'enabled'}.")

    @console.action("/users/{name}/tokens", show)
    async def add_token(visit: Visit, form: Form) -> web.Response:
        label = form.text("label", required=True) or ""
        form.check()
        return await show(visit, await accounts.add_token(visit.caller, visit["name"], label, key=form.key))

    @console.action("/users/{name}/tokens/{id}/revoke", show)
    async def revoke_token(visit: Visit, _: Form) -> Done:
        await accounts.revoke_token(visit.caller, visit["name"], visit["id"])
        return Done(path("users", visit["name"]), "The token is revoked.")

    @console.page("/audit", operators_only=True)
    async def audit(visit: Visit) -> web.Response:
        filters = visit.filters()
        entries = await accounts.audit_log(
            visit.caller,
            actor=filters.text("actor"),
            subject=filters.text("subject"),
            limit=PAGE_SIZE,
            cursor=visit.cursor,
        )
        return visit.page("audit", entries=entries, filters=filters)
