"""The stored rows of users and of their secrets: sessions, API tokens and recovery codes."""

import hashlib
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from ..vtn import NotFound
from ._model._access import Caller
from ._model._fields import is_printable
from ._model._parties import User
from ._second_factor import bare_code, open_key, seal_key, step_of_code
from ._store import _tables as db
from ._store._context import Transaction


def encode_secret(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def digest_secret(secret: str) -> str:
    return hashlib.sha256(encode_secret(secret)).hexdigest()


def store_secret(
    tx: Transaction, secret: str, kind: str, name: str, label: str, expires_at: datetime | None
) -> str:
    id = tx.new_id(kind)
    row = {"id": id, "kind": kind, "user_name": name, "label": label, "expires_at": expires_at}
    tx.connection.execute(db.secrets.insert().values(hash=digest_secret(secret), created_at=tx.now, **row))
    return id


def use_code(tx: Transaction, user: sa.Row[Any], code: str) -> bool:
    """Say whether this is a new code of the user's app. A key that was stored in clear is then encrypted."""
    secret = tx.settings.second_factor.secret()
    key = open_key(user.totp_secret, user.name, secret)
    if key is None or (step := step_of_code(key, code, tx.now, user.totp_step)) is None:
        return False
    stored = seal_key(key, user.name, secret)
    tx.connection.execute(update_user(user.name, totp_step=step, totp_secret=stored))
    return True


def use_recovery_code(tx: Transaction, name: str, code: str) -> bool:
    own = *secrets_of(name, "recovery"), db.secrets.c.hash == digest_secret(bare_code(code))
    if is_used := bool(tx.connection.execute(db.secrets.delete().where(*own)).rowcount):
        tx.audit("user.recovery-code-used", name)
    return is_used


def delete_secrets(tx: Transaction, name: str, *kinds: str) -> None:
    own = db.secrets.c.user_name == name, db.secrets.c.kind.in_(kinds)
    tx.connection.execute(db.secrets.delete().where(*own))


def secrets_of(name: str, kind: str) -> list[db.Where]:
    return [db.secrets.c.user_name == name, db.secrets.c.kind == kind]


def update_user(name: str, **values: object) -> sa.Update:
    return db.users.update().where(db.users.c.name == name).values(values)


def find_user(connection: sa.Connection, name: str) -> sa.Row[Any] | None:
    if not is_printable(name):
        return None
    return connection.execute(db.users.select().where(db.users.c.name == name)).first()


def visible_user(connection: sa.Connection, caller: Caller, name: str) -> sa.Row[Any]:
    row = find_user(connection, name) if caller.is_operator or caller.name == name else None
    if row is None:
        raise NotFound(f"there is no user {name!r}")
    return row


def user_from_row(row: sa.Row[Any]) -> User:
    return User(
        name=row.name,
        role=row.role,
        customer_id=row.customer_id,
        disabled=row.disabled,
        second_factor=None if row.totp_step is None else "totp",
    )


def caller_from_row(row: sa.Row[Any]) -> Caller:
    return Caller(name=row.name, role=row.role, customer_id=row.customer_id)
