"""Routes for users, the audit log and notifications."""

from typing import Annotated, Literal

from pydantic import Field, SecretStr

from ...vtn import Call, OperatorApi
from .._model._access import Caller, Forbidden
from .._model._fields import Model, Text
from .._model._parties import AuditEntry, NewUser, Notification, SecondFactorSetup, Token, User, UserChange
from .._services import Services
from ._common import Limit, Listing, RouteDecorators, caller_of, listing


class NewToken(Model):
    label: Text


class Proof(Model):
    current_password: SecretStr = SecretStr("")
    code: Annotated[str, Field(max_length=60)] = ""


def _own(call: Call, name: str) -> Caller:
    if (caller := caller_of(call)).name != name:
        raise Forbidden("users set up their own second factor, with a token of their own")
    return caller


def add_accounts(api: OperatorApi, trading: Services) -> None:
    on, accounts = RouteDecorators(api), trading.accounts

    @on.create("/users")
    async def add_user(call: Call, body: NewUser) -> User:
        """Add one of the staff, or a participant for one customer."""
        return await accounts.add_user(caller_of(call), body, key=call.idempotency_key)

    @on.get("/users")
    async def users(call: Call, limit: Limit = 100, cursor: str | None = None) -> Listing[User]:
        """List users."""
        return listing(await accounts.users(caller_of(call), limit=limit, cursor=cursor))

    @on.patch("/users/{name}")
    async def change_user(call: Call, name: str, body: UserChange) -> User:
        """Set a password, or disable or enable a user."""
        return await accounts.change_user(caller_of(call), name, body)

    @on.post("/users/{name}/second-factor")
    async def begin_second_factor(call: Call, name: str, body: Proof | None = None) -> SecondFactorSetup:
        """Make one's own second factor, with `current_password`. Its key and codes are shown once."""
        password = (body or Proof()).current_password.get_secret_value()
        return await accounts.begin_second_factor(_own(call, name), password)

    @on.post("/users/{name}/second-factor/confirm")
    async def confirm_second_factor(call: Call, name: str, body: Proof | None = None) -> User:
        """Turn one's own second factor on, with its first `code`."""
        return await accounts.confirm_second_factor(_own(call, name), (body or Proof()).code)

    @on.post("/users/{name}/second-factor/remove")
    async def remove_second_factor(call: Call, name: str, body: Proof | None = None) -> User:
        """Remove a second factor: another user's as an operator, or one's own with password and code."""
        proof = body or Proof()
        password = proof.current_password.get_secret_value()
        return await accounts.remove_second_factor(caller_of(call), name, password=password, code=proof.code)

    @on.create("/users/{name}/tokens")
    async def add_token(call: Call, name: str, body: NewToken) -> Token:
        """Make an API token with a user's rights. Its secret is shown only this once."""
        return await accounts.add_token(caller_of(call), name, body.label, key=call.idempotency_key)

    @on.get("/users/{name}/tokens")
    async def tokens(call: Call, name: str) -> Listing[Token]:
        """List a user's API tokens."""
        return listing(await accounts.tokens(caller_of(call), name))

    @on.delete("/users/{name}/tokens/{id}")
    async def revoke_token(call: Call, name: str, id: str) -> None:
        """Revoke an API token."""
        await accounts.revoke_token(caller_of(call), name, id)

    @on.get("/audit")
    async def audit(
        call: Call,
        actor: str | None = None,
        subject: str | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[AuditEntry]:
        """List who did what, newest first."""
        return listing(
            await accounts.audit_log(
                caller_of(call), actor=actor, subject=subject, limit=limit, cursor=cursor
            )
        )

    @on.get("/notifications")
    async def notifications(
        call: Call,
        status: Literal["pending", "delivered", "failed"] | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Notification]:
        """List webhook calls and e-mails, newest first."""
        return listing(
            await trading.outbox.notifications(caller_of(call), status=status, limit=limit, cursor=cursor)
        )

    @on.post("/notifications/{id}/retry")
    async def retry(call: Call, id: str) -> Notification:
        """Try a failed notification again."""
        return await trading.outbox.retry(caller_of(call), id)
