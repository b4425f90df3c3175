"""Users, their sessions and their API tokens. Passwords, cookies and tokens are stored only as hashes."""

import asyncio
import hashlib
import hmac
import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ..vtn import Conflict, NotFound, Page
from ._credentials import (
    caller_from_row,
    delete_secrets,
    digest_secret,
    encode_secret,
    find_user,
    secrets_of,
    store_secret,
    update_user,
    use_code,
    use_recovery_code,
    user_from_row,
    visible_user,
)
from ._model._access import STAFF, SYSTEM, Caller, Forbidden, Invalid
from ._model._fields import is_printable
from ._model._parties import AuditEntry, NewUser, SecondFactorSetup, Token, User, UserChange
from ._second_factor import bare_code, new_second_factor, seal_key
from ._store import _tables as db
from ._store._context import Context, Transaction

_SCRYPT = (2**15, 8, 3)  # N, r, p: 32 MiB
_FREE_ATTEMPTS = 5
_LOCK = timedelta(minutes=5)
_REFUSAL = "the name, password or code is wrong, or there were too many attempts in the last 5 minutes"


@dataclass(frozen=True, slots=True, kw_only=True)
class Session:
    """A sign-in. `secret` goes in the cookie, and `csrf_token` in each form."""

    caller: Caller
    secret: str
    expires_at: datetime
    needs_second_factor: bool = False
    """Whether the user's role must have a second factor, and the user has none yet."""

    @property
    def csrf_token(self) -> str:
        """The token that shows a form to be this session's own."""
        return hmac.new(self.secret.encode(), b"csrf", "sha256").hexdigest()


class Accounts:
    """Users, their sign-ins and API tokens, and the audit log.

    A participant may name only itself: another user raises `NotFound`, as an unknown one does. What is for
    operators raises `Forbidden`, and a malformed limit or cursor `Invalid`.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._hashing = asyncio.Semaphore(2)  # a flood of sign-ins must not take all memory and threads

    async def add_user(self, caller: Caller, new: NewUser, *, key: str | None = None) -> User:
        """Add a user. Raises `Conflict` if the name is taken, and `Invalid` for a wrong `customer_id`."""
        caller.require_operator()
        if (new.role in STAFF) != (new.customer_id is None):
            raise Invalid({"customer_id": "a participant needs one, and the other roles have none"})
        hashed = await self._hash_password(new.password.get_secret_value())
        user = User(name=new.name, role=new.role, customer_id=new.customer_id)

        def add(tx: Transaction) -> User:
            if new.customer_id is not None:
                db.customers.referred(tx.connection, new.customer_id, "customer_id")
            if find_user(tx.connection, new.name):
                raise Conflict(f"there is already a user {new.name!r}")
            tx.connection.execute(
                db.users.insert().values(**user.model_dump(), password_hash=hashed, failures=0)
            )
            tx.audit("user.added", new.name, user)
            return user

        return await self._context.create(caller, key, user, User, add)

    async def user(self, caller: Caller, name: str) -> User:
        """Return a user."""
        return user_from_row(
            await self._context.read(lambda connection: visible_user(connection, caller, name))
        )

    async def has_operator(self) -> bool:
        """Say whether any operator can sign in."""
        query = sa.select(db.users.c.name).where(db.users.c.role == "operator", ~db.users.c.disabled).limit(1)
        return await self._context.read(lambda connection: connection.scalar(query)) is not None

    async def users(self, caller: Caller, *, limit: int = 100, cursor: str | None = None) -> Page[User]:
        """List the users by name, for an operator."""
        caller.require_operator()
        db.check_limit(limit)
        if not is_printable(cursor or ""):
            raise Invalid({"cursor": "must be the `next` of an earlier page"})
        query = db.users.select().where(db.users.c.name > (cursor or "")).order_by(db.users.c.name)
        rows = await self._context.read(lambda connection: connection.execute(query.limit(limit + 1)).all())
        return Page(
            items=tuple(map(user_from_row, rows[:limit])),
            next=rows[limit - 1].name if rows[limit:] else None,
        )

    async def change_user(self, caller: Caller, name: str, change: UserChange) -> User:
        """Set a password, or disable a user. Either ends the user's sessions and API tokens.

        Raises `Invalid` if users change their own password and `current_password` is wrong.
        """
        row = await self._context.read(lambda connection: visible_user(connection, caller, name))
        values: dict[str, Any] = {}
        if change.disabled is not None:
            caller.require_operator()
            values["disabled"] = change.disabled
        if change.password is not None:
            if name == caller.name:
                given = change.current_password.get_secret_value() if change.current_password else ""
                if not await self._check_password(name, given):
                    raise Invalid({"current_password": "is wrong"})
            hashed = await self._hash_password(change.password.get_secret_value())
            values |= {"password_hash": hashed, "failures": 0, "locked_until": None}
        if not values:
            return user_from_row(row)

        def apply(tx: Transaction) -> User:
            # The first release kept a disabled user's tokens, which enabling must not bring back.
            was_disabled = visible_user(tx.connection, caller, name).disabled
            tx.connection.execute(update_user(name, **values))
            ends_tokens = change.password is not None or change.disabled or was_disabled
            delete_secrets(tx, name, "session", *["token"] * bool(ends_tokens))
            detail = {"new_password": change.password is not None, "disabled": change.disabled}
            tx.audit("user.changed", name, detail)
            return user_from_row(visible_user(tx.connection, caller, name))

        return await self._context.write(caller, apply)

    async def begin_second_factor(self, caller: Caller, password: str) -> SecondFactorSetup:
        """Give the caller a key for an authenticator app, and recovery codes. A first code turns them on.

        Raises `Invalid` for a wrong password, and `Conflict` if the caller has a second factor.
        """
        if not await self._check_password(caller.name, password):
            raise Invalid({"current_password": "is wrong"})
        setup = new_second_factor(caller.name)

        def begin(tx: Transaction) -> SecondFactorSetup:
            if visible_user(tx.connection, caller, caller.name).totp_step is not None:
                raise Conflict(f"{caller.name} has a second factor; remove it first")
            stored = seal_key(setup.secret, caller.name, tx.settings.second_factor.secret())
            tx.connection.execute(update_user(caller.name, totp_secret=stored))
            delete_secrets(tx, caller.name, "recovery")
            for code in setup.recovery_codes:
                store_secret(tx, bare_code(code), "recovery", caller.name, "", None)
            return setup

        return await self._context.write(caller, begin)

    async def confirm_second_factor(self, caller: Caller, code: str) -> User:
        """Turn the caller's second factor on, and end its sessions.

        Raises `Invalid` for a wrong code, and `Conflict` unless a key awaits its first code.
        """

        def confirm(tx: Transaction) -> User:
            row = visible_user(tx.connection, caller, caller.name)
            if row.totp_secret is None or row.totp_step is not None:
                raise Conflict(f"{caller.name} has no second factor that awaits its first code")
            if not use_code(tx, row, code):
                raise Invalid({"code": "is wrong; check the clock of the device that made it"})
            delete_secrets(tx, caller.name, "session")
            tx.audit("user.second-factor-added", caller.name)
            return user_from_row(visible_user(tx.connection, caller, caller.name))

        return await self._context.write(caller, confirm)

    async def remove_second_factor(
        self, caller: Caller, name: str, *, password: str = "", code: str = ""
    ) -> User:
        """Remove a second factor. An operator may do so for a user who has lost it, whose sessions then end.

        Users who remove their own give their `password` and a `code`. Raises `Invalid` if either is wrong.
        """
        await self.user(caller, name)
        if name == caller.name and not await self._check_password(name, password, code):
            raise Invalid({"current_password": "or the code is wrong"})

        def remove(tx: Transaction) -> User:
            tx.connection.execute(
                update_user(name, totp_secret=None, totp_step=None, failures=0, locked_until=None)
            )
            delete_secrets(tx, name, "recovery", *["session"] * (name != caller.name))
            tx.audit("user.second-factor-removed", name)
            return user_from_row(visible_user(tx.connection, caller, name))

        return await self._context.write(caller, remove)

    async def count_recovery_codes(self, caller: Caller, name: str) -> int:
        """Return how many of a user's recovery codes are unused."""
        await self.user(caller, name)
        query = sa.select(sa.func.count()).where(*secrets_of(name, "recovery"))
        return await self._context.read(lambda connection: connection.scalar(query)) or 0

    async def sign_in(self, name: str, password: str, code: str = "") -> Session:
        """Open a session. A user with a second factor needs its `code` or a recovery code. Each works once.

        Raises `Forbidden`, in the same words whether or not the user exists.
        """
        row = await self._check_password(name, password, code)
        if row is None:
            raise Forbidden(_REFUSAL)
        return await self._open_session(row, {})

    async def _sign_in_by_proxy(self, name: str) -> Session | None:
        """Open a session for the user that the trusted proxy names, unless none is enabled."""
        row = await self._context.read(lambda connection: find_user(connection, name))
        return None if row is None or row.disabled else await self._open_session(row, {"by": "proxy"})

    async def _open_session(self, row: sa.Row[Any], detail: object) -> Session:
        caller, secret = caller_from_row(row), secrets.token_urlsafe(32)

        def open_session(tx: Transaction) -> Session:
            current = visible_user(tx.connection, caller, row.name)
            if current.password_hash != row.password_hash or current.disabled:
                raise Forbidden(_REFUSAL)
            expires_at = tx.now + tx.settings.session_life
            tx.connection.execute(db.secrets.delete().where(db.secrets.c.expires_at <= tx.now))
            store_secret(tx, secret, "session", row.name, "", expires_at)
            tx.audit("user.signed-in", row.name, detail)
            return self._session_of(current, secret, expires_at)

        return await self._context.write(caller, open_session)

    async def session(self, secret: str) -> Session | None:
        """Return the session that a cookie's secret belongs to, unless it has ended."""
        row = await self._find_by_secret(secret, "session")
        if row is None or row.expires_at <= self._context.now():
            return None
        return self._session_of(row, secret, row.expires_at)

    def _session_of(self, user: sa.Row[Any], secret: str, expires_at: datetime) -> Session:
        needs = user.totp_step is None and user.role in self._context.settings.second_factor.required_for
        caller = caller_from_row(user)
        return Session(caller=caller, secret=secret, expires_at=expires_at, needs_second_factor=needs)

    async def sign_out(self, session: Session) -> None:
        """End a session."""

        def close(tx: Transaction) -> None:
            tx.connection.execute(
                db.secrets.delete().where(db.secrets.c.hash == digest_secret(session.secret))
            )
            tx.audit("user.signed-out", session.caller.name)

        await self._context.write(session.caller, close)

    async def add_token(self, caller: Caller, name: str, label: str, *, key: str | None = None) -> Token:
        """Make an API token with the rights of the user `name`. Raises `Invalid` for an unusable label."""
        if not 1 <= len(label) <= 255 or not is_printable(label):
            raise Invalid({"label": "must be 1 to 255 printable characters"})
        secret = f"nwt_{secrets.token_urlsafe(32)}"

        def add(tx: Transaction) -> Token:
            visible_user(tx.connection, caller, name)
            id = store_secret(tx, secret, "token", name, label, None)
            tx.audit("token.added", id, {"user": name, "label": label})
            return Token(id=id, user_name=name, label=label, created_at=tx.now, secret=secret)

        return await self._context.create(caller, key, [name, label], Token, add)

    async def tokens(self, caller: Caller, name: str) -> list[Token]:
        """List a user's API tokens, without their secrets."""

        def find(connection: sa.Connection) -> list[Token]:
            visible_user(connection, caller, name)
            query = db.secrets.select().where(*secrets_of(name, "token")).order_by(db.secrets.c.created_at)
            return [
                Token(id=row.id, user_name=name, label=row.label, created_at=row.created_at)
                for row in connection.execute(query)
            ]

        return await self._context.read(find)

    async def revoke_token(self, caller: Caller, name: str, token_id: str) -> None:
        """End an API token. Raises `NotFound` if the user has no such token."""

        def revoke(tx: Transaction) -> None:
            visible_user(tx.connection, caller, name)
            query = db.secrets.delete().where(*secrets_of(name, "token"), db.secrets.c.id == token_id)
            if not is_printable(token_id) or not tx.connection.execute(query).rowcount:
                raise NotFound(f"{name} has no token {token_id!r}")
            tx.audit("token.revoked", token_id, {"user": name})

        await self._context.write(caller, revoke)

    async def authenticate(self, secret: str) -> Caller | None:
        """Return the caller whose API token this is, or None."""
        row = await self._find_by_secret(secret, "token")
        return None if row is None else caller_from_row(row)

    async def audit_log(
        self,
        caller: Caller,
        *,
        actor: str | None = None,
        subject: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[AuditEntry]:
        """List who did what, newest first, for the staff."""
        caller.require(STAFF)
        where = db.audit.where(actor=actor, subject=subject)
        return await self._context.read(
            lambda connection: db.audit.page(connection, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def _find_by_secret(self, secret: str, kind: str) -> sa.Row[Any] | None:
        query = (
            sa.select(db.users, db.secrets.c.expires_at)
            .join(db.secrets, db.secrets.c.user_name == db.users.c.name)
            .where(
                db.secrets.c.hash == digest_secret(secret), db.secrets.c.kind == kind, ~db.users.c.disabled
            )
        )
        return await self._context.read(lambda connection: connection.execute(query).first())

    async def _check_password(self, name: str, password: str, code: str | None = None) -> sa.Row[Any] | None:
        """Return the user, if the password is right, and unless `code` is None the second factor too.

        The attempt counts first, so parallel guesses do too.
        """

        def count(tx: Transaction) -> sa.Row[Any] | None:
            row = find_user(tx.connection, name)
            if row is None or row.disabled or (row.locked_until and row.locked_until > tx.now):
                return None
            locked_until = tx.now + _LOCK if row.failures + 1 >= _FREE_ATTEMPTS else None
            tx.connection.execute(update_user(name, failures=row.failures + 1, locked_until=locked_until))
            return row

        row = await self._context.write(SYSTEM, count)
        hashed = await self._hash_password(password, like=row.password_hash if row else None)
        if row is None:
            return None
        is_right = hmac.compare_digest(hashed, row.password_hash)

        def judge(tx: Transaction) -> bool:
            user = visible_user(tx.connection, SYSTEM, name)  # as it is now: another node may have the code
            if not is_right or not (
                code is None
                or user.totp_step is None
                or use_code(tx, user, code)
                or use_recovery_code(tx, name, code)
            ):
                tx.audit("user.refused", name)
                return False
            tx.connection.execute(update_user(name, failures=0, locked_until=None))
            return True

        return row if await self._context.write(SYSTEM, judge) else None

    async def _hash_password(self, password: str, like: str | None = None) -> str:
        """Return `scrypt$N$r$p$salt$hash`, with a new salt or with the salt and cost of `like`."""
        fields = like.split("$")[1:5] if like else [*map(str, _SCRYPT), secrets.token_hex(16)]
        n, r, p = map(int, fields[:3])
        async with self._hashing:
            key = await asyncio.to_thread(
                hashlib.scrypt,
                encode_secret(password),
                salt=fields[3].encode(),
                n=n,
                r=r,
                p=p,
                maxmem=256 * n * r,
            )
        return "$".join(["scrypt", *fields, key.hex()])
