"""Users, their sessions and their API tokens. Only hashes of passwords and secrets are stored."""

import asyncio
import hashlib
import hmac
import secrets
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ..vtn import Conflict, NotFound, Page
from ._model._access import STAFF, SYSTEM, Caller, Forbidden, Invalid
from ._model._fields import is_printable
from ._model._parties import AuditEntry, NewUser, Token, User, UserChange
from ._store import _tables as db
from ._store._context import Context, Transaction

_SCRYPT = (2**15, 8, 3)  # N, r, p: 32 MiB
_FREE_ATTEMPTS = 5
_LOCK = timedelta(minutes=5)
_REFUSAL = "the name or password is wrong, or there were too many attempts in the last 5 minutes"


@dataclass(frozen=True, slots=True, kw_only=True)
class Session:
    """A sign-in. `secret` goes in the cookie, and `csrf_token` in each form."""

    caller: Caller
    secret: str
    expires_at: datetime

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
            if _find_user(tx.connection, new.name):
                raise Conflict(f"there is already a user {new.name!r}")
            tx.connection.execute(db.users.insert().values(**dict(user), password_hash=hashed, failures=0))
            tx.audit("user.added", new.name, user)
            return user

        return await self._context.create(caller, key, user, User, add)

    async def user(self, caller: Caller, name: str) -> User:
        """Return a user."""
        return _user_from_row(
            await self._context.read(lambda connection: _visible_user(connection, caller, name))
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
            items=tuple(map(_user_from_row, rows[:limit])),
            next=rows[limit - 1].name if rows[limit:] else None,
        )

    async def change_user(self, caller: Caller, name: str, change: UserChange) -> User:
        """Set a password, or disable a user. Either ends the user's sessions. Tokens outlive a password.

        Raises `Invalid` if users change their own password and `current_password` is wrong.
        """
        row = await self._context.read(lambda connection: _visible_user(connection, caller, name))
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
            return _user_from_row(row)

        def apply(tx: Transaction) -> User:
            tx.connection.execute(db.users.update().where(db.users.c.name == name).values(values))
            tx.connection.execute(db.secrets.delete().where(*_secrets_of(name, "session")))
            detail = {"new_password": change.password is not None, "disabled": change.disabled}
            tx.audit("user.changed", name, detail)
            return _user_from_row(_visible_user(tx.connection, caller, name))

        return await self._context.write(caller, apply)

    async def sign_in(self, name: str, password: str) -> Session:
        """Open a session. Raises `Forbidden`, in the same words whether or not the user exists."""
        row = await self._check_password(name, password)
        if row is None:
            raise Forbidden(_REFUSAL)
        caller, secret = _caller_from_row(row), secrets.token_urlsafe(32)

        def open_session(tx: Transaction) -> Session:
            if _visible_user(tx.connection, caller, name).password_hash != row.password_hash:
                raise Forbidden(_REFUSAL)
            expires_at = tx.now + tx.settings.session_life
            tx.connection.execute(db.secrets.delete().where(db.secrets.c.expires_at <= tx.now))
            _store_secret(tx, secret, "session", name, "", expires_at)
            tx.audit("user.signed-in", name)
            return Session(caller=caller, secret=secret, expires_at=expires_at)

        return await self._context.write(caller, open_session)

    async def session(self, secret: str) -> Session | None:
        """Return the session that a cookie's secret belongs to, unless it has ended."""
        row = await self._find_by_secret(secret, "session")
        if row is None or row.expires_at <= self._context.now():
            return None
        return Session(caller=_caller_from_row(row), secret=secret, expires_at=row.expires_at)

    async def sign_out(self, session: Session) -> None:
        """End a session."""

        def close(tx: Transaction) -> None:
            tx.connection.execute(db.secrets.delete().where(db.secrets.c.hash == _digest(session.secret)))
            tx.audit("user.signed-out", session.caller.name)

        await self._context.write(session.caller, close)

    async def add_token(self, caller: Caller, name: str, label: str, *, key: str | None = None) -> Token:
        """Make an API token with the rights of the user `name`. Raises `Invalid` for an unusable label."""
        if not 1 <= len(label) <= 255 or not is_printable(label):
            raise Invalid({"label": "must be 1 to 255 printable characters"})
        secret = f"nwt_{secrets.token_urlsafe(32)}"

        def add(tx: Transaction) -> Token:
            _visible_user(tx.connection, caller, name)
            id = _store_secret(tx, secret, "token", name, label, None)
            tx.audit("token.added", id, {"user": name, "label": label})
            return Token(id=id, user_name=name, label=label, created_at=tx.now, secret=secret)

        return await self._context.create(caller, key, [name, label], Token, add)

    async def tokens(self, caller: Caller, name: str) -> list[Token]:
        """List a user's API tokens, without their secrets."""

        def find(connection: sa.Connection) -> list[Token]:
            _visible_user(connection, caller, name)
            query = db.secrets.select().where(*_secrets_of(name, "token")).order_by(db.secrets.c.created_at)
            return [
                Token(id=row.id, user_name=name, label=row.label, created_at=row.created_at)
                for row in connection.execute(query)
            ]

        return await self._context.read(find)

    async def revoke_token(self, caller: Caller, name: str, token_id: str) -> None:
        """End an API token. Raises `NotFound` if the user has no such token."""

        def revoke(tx: Transaction) -> None:
            _visible_user(tx.connection, caller, name)
            query = db.secrets.delete().where(*_secrets_of(name, "token"), db.secrets.c.id == token_id)
            if not is_printable(token_id) or not tx.connection.execute(query).rowcount:
                raise NotFound(f"{name} has no token {token_id!r}")
            tx.audit("token.revoked", token_id, {"user": name})

        await self._context.write(caller, revoke)

    async def authenticate(self, secret: str) -> Caller | None:
        """Return the caller whose API token this is, or None."""
        row = await self._find_by_secret(secret, "token")
        return None if row is None else _caller_from_row(row)

    async def audit_log(
        self,
        caller: Caller,
        *,
        actor: str | None = None,
        subject: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[AuditEntry]:
        """List who did what, newest first, for an operator."""
        caller.require(STAFF)
        where = db.audit.where(actor=actor, subject=subject)
        return await self._context.read(
            lambda connection: db.audit.page(connection, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def _find_by_secret(self, secret: str, kind: str) -> sa.Row[Any] | None:
        query = (
            sa.select(db.users, db.secrets.c.expires_at)
            .join(db.secrets, db.secrets.c.user_name == db.users.c.name)
            .where(db.secrets.c.hash == _digest(secret), db.secrets.c.kind == kind, ~db.users.c.disabled)
        )
        return await self._context.read(lambda connection: connection.execute(query).first())

    async def _check_password(self, name: str, password: str) -> sa.Row[Any] | None:
        """Return the user, if the password is right. The attempt counts first, so parallel guesses do too."""
        this_user = db.users.update().where(db.users.c.name == name)

        def count(tx: Transaction) -> sa.Row[Any] | None:
            row = _find_user(tx.connection, name)
            if row is None or row.disabled or (row.locked_until and row.locked_until > tx.now):
                return None
            locked_until = tx.now + _LOCK if row.failures + 1 >= _FREE_ATTEMPTS else None
            tx.connection.execute(this_user.values(failures=row.failures + 1, locked_until=locked_until))
            return row

        row = await self._context.write(SYSTEM, count)
        hashed = await self._hash_password(password, like=row.password_hash if row else None)
        if row is None:
            return None
        if not hmac.compare_digest(hashed, row.password_hash):
            await self._context.write(SYSTEM, lambda tx: tx.audit("user.refused", name))
            return None
        cleared = this_user.values(failures=0, locked_until=None)
        await self._context.write(SYSTEM, lambda tx: tx.connection.execute(cleared).rowcount)
        return row

    async def _hash_password(self, password: str, like: str | None = None) -> str:
        """Return `scrypt$N$r$p$salt$hash`, with a new salt or with the salt and cost of `like`."""
        fields = like.split("$")[1:5] if like else [*map(str, _SCRYPT), secrets.token_hex(16)]
        n, r, p = map(int, fields[:3])
        async with self._hashing:
            key = await asyncio.to_thread(
                hashlib.scrypt, _encode(password), salt=fields[3].encode(), n=n, r=r, p=p, maxmem=256 * n * r
            )
        return "$".join(["scrypt", *fields, key.hex()])


def _encode(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _digest(secret: str) -> str:
    return hashlib.sha256(_encode(secret)).hexdigest()


def _store_secret(
    tx: Transaction, secret: str, kind: str, name: str, label: str, expires_at: datetime | None
) -> str:
    id = tx.new_id(kind)
    row = {"id": id, "kind": kind, "user_name": name, "label": label, "expires_at": expires_at}
    tx.connection.execute(db.secrets.insert().values(hash=_digest(secret), created_at=tx.now, **row))
    return id


def _secrets_of(name: str, kind: str) -> list[db.Where]:
    return [db.secrets.c.user_name == name, db.secrets.c.kind == kind]


def _find_user(connection: sa.Connection, name: str) -> sa.Row[Any] | None:
    if not is_printable(name):
        return None
    return connection.execute(db.users.select().where(db.users.c.name == name)).first()


def _visible_user(connection: sa.Connection, caller: Caller, name: str) -> sa.Row[Any]:
    row = _find_user(connection, name) if caller.is_operator or caller.name == name else None
    if row is None:
        raise NotFound(f"there is no user {name!r}")
    return row


def _user_from_row(row: sa.Row[Any]) -> User:
    return User(name=row.name, role=row.role, customer_id=row.customer_id, disabled=row.disabled)


def _caller_from_row(row: sa.Row[Any]) -> Caller:
    return Caller(name=row.name, role=row.role, customer_id=row.customer_id)
