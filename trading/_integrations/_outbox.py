"""Delivers queued notifications: webhooks signed as Standard Webhooks describes, and e-mail by SMTP.

Delivery is at least once. A repeat carries the same `webhook-id` or `Message-ID`, by which to drop it.
"""

import asyncio
import base64
import hmac
import json
import logging
import smtplib
import ssl
from datetime import datetime, timedelta
from email.message import EmailMessage
from email.utils import format_datetime
from functools import partial
from urllib.parse import quote

import aiohttp
import sqlalchemy as sa
from pydantic import HttpUrl

from ...vtn import Conflict, Page
from .._model._access import STAFF, SYSTEM, Caller
from .._model._parties import Notification
from .._model._settings import Smtp, Webhook
from .._store import _tables as db
from .._store._context import Context, Transaction

_log = logging.getLogger("negawatt.trading")

_RETRIES = tuple(timedelta(seconds=s) for s in (5, 30, 120, 600, 1800, 3600, 7200, 18000, 36000, 36000))
_CLAIM = timedelta(minutes=2)  # outlasts an attempt, so that no other node repeats it meanwhile
_TIMEOUT_SECONDS = 10
_AT_ONCE = 8
# By topic, or by its first word: the console's page, and the field of the data that it is about.
_PAGES = {
    "order": ("orders/{}", "id"),
    "order.assigned": ("orders/{}", "order_id"),
    "order.released": ("orders/{}", "order_id"),
    "shortfall": ("orders/{}", "order_id"),
    "statement": ("statements/{}", "id"),
    "statement.held": ("drafts", "subject"),
    "statement.disputed": ("statements/{}", "statement_id"),
    "statement.dispute-resolved": ("statements/{}", "statement_id"),
    "schedule": ("schedules/{}", "schedule_id"),
    "payout": ("monthly-statements", "id"),
}


class Outbox:
    """Delivers notifications, and shows them. Its methods raise `Forbidden` for a participant."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._webhooks = {hook.name: (hook, hook.signing_key()) for hook in context.settings.webhooks}
        self._smtp_password = context.settings.smtp.password() if context.settings.smtp else None
        context.add_loop(self._deliver_due, context.mail_waiting)

    async def notifications(
        self, caller: Caller, *, status: str | None = None, limit: int = 100, cursor: str | None = None
    ) -> Page[Notification]:
        """List the notifications, newest first. Raises `Invalid` for a bad `limit` or `cursor`."""
        caller.require(STAFF)
        where = db.outbox.where(status=status)
        return await self._context.read(
            lambda connection: db.outbox.page(connection, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def retry(self, caller: Caller, id: str) -> Notification:
        """Start again on a failed notification. Raises `NotFound`, and `Conflict` if it has not failed."""
        caller.require_operator()

        def requeue(tx: Transaction) -> Notification:
            message = db.outbox.get(tx.connection, id)
            if message.status != "failed":
                raise Conflict(f"{id} is {message.status}; only a failed notification can be retried")
            tx.audit("notification.retried", id)
            tx.notified = True
            return db.outbox.update(tx.connection, message, status="pending", attempts=0, due_at=tx.now)

        return await self._context.write(caller, requeue)

    async def _deliver_due(self) -> datetime | None:
        """Attempt one batch of what is due, and say when to come back."""
        earliest = sa.select(sa.func.min(db.outbox.c.due_at))
        due_at: datetime | None = await self._context.read(lambda connection: connection.scalar(earliest))
        if due_at is None or due_at > self._context.now():
            return due_at
        batch = await self._context.write(SYSTEM, _claim)
        errors = await asyncio.gather(*map(self._attempt, batch))
        await self._context.write(SYSTEM, partial(_record, list(zip(batch, errors, strict=True))))
        return due_at

    async def _attempt(self, message: Notification) -> str | None:
        smtp, link = self._context.settings.smtp, _link_to(self._context.settings.console_url, message)
        try:
            if message.channel == "webhook" and message.recipient in self._webhooks:
                return await _post(*self._webhooks[message.recipient], message, link, self._context.now())
            if message.channel == "email" and smtp:
                await asyncio.to_thread(_mail, smtp, self._smtp_password, message, link)
                return None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return f"{type(error).__name__}: {error}"[:500]
        return f"the settings no longer have this {message.channel}"


def _claim(tx: Transaction) -> list[Notification]:
    due = db.outbox.find(tx.connection, db.outbox.c.due_at <= tx.now, limit=_AT_ONCE)
    claimed = [
        each.model_copy(update={"attempts": each.attempts + 1, "due_at": tx.now + _CLAIM}) for each in due
    ]
    db.outbox.update_many(tx.connection, claimed)
    return claimed


def _record(outcomes: list[tuple[Notification, str | None]], tx: Transaction) -> None:
    db.outbox.update_many(tx.connection, (_after_attempt(*outcome, tx.now) for outcome in outcomes))


def _after_attempt(message: Notification, error: str | None, now: datetime) -> Notification:
    changes: dict[str, object] = {"status": "delivered", "due_at": None, "last_error": error}
    if error is not None and message.attempts > len(_RETRIES):
        _log.error("gave up on %s to %s: %r", message.topic, message.recipient, error)
        changes["status"] = "failed"
    elif error is not None:
        _log.warning("will retry %s to %s: %r", message.topic, message.recipient, error)
        changes |= {"status": "pending", "due_at": now + _RETRIES[message.attempts - 1]}
    return message.model_copy(update=changes)


def _link_to(console_url: HttpUrl | None, message: Notification) -> str | None:
    """Return the address of the page on which a message's recipient can act."""
    if console_url is None:
        return None
    page, field = _PAGES.get(message.topic) or _PAGES.get(message.topic.partition(".")[0], ("", ""))
    id = message.data.get(field) if isinstance(message.data, dict) else None
    return f"{str(console_url).rstrip('/')}/{page.format(quote(str(id), safe='')) if id else ''}"


async def _post(
    hook: Webhook, key: bytes, message: Notification, link: str | None, now: datetime
) -> str | None:
    content = {"type": message.topic, "timestamp": message.created_at.isoformat(), "data": message.data}
    content |= {"url": link} if link else {}
    body, timestamp = json.dumps(content).encode(), str(int(now.timestamp()))
    signature = hmac.digest(key, f"{message.id}.{timestamp}.".encode() + body, "sha256")
    headers = {
        "Content-Type": "application/json",
        "webhook-id": message.id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    async with (
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS)) as session,
        session.post(str(hook.url), data=body, headers=headers, allow_redirects=False) as response,
    ):
        return None if 200 <= response.status < 300 else f"the receiver answered HTTP {response.status}"


def _mail(smtp: Smtp, password: str | None, message: Notification, link: str | None) -> None:
    # Python decodes "=?utf-8?q?...?=" in a header, even to a line break that would begin another header.
    if "=?" in message.recipient:
        raise ValueError("the address looks like an encoded word; give the customer another")
    mail, subject = EmailMessage(), message.summary.replace("=?", "= ?")
    mail["From"], mail["To"], mail["Subject"] = smtp.sender, message.recipient, subject
    mail["Date"] = format_datetime(message.created_at)
    mail["Message-ID"] = f"<{message.id}@{smtp.sender.partition('@')[2]}>"
    mail["Auto-Submitted"] = "auto-generated"
    mail.set_content(f"{message.summary}\n" + (f"\n{link}\n" if link else ""), cte="quoted-printable")
    details = json.dumps(message.data, indent=2, ensure_ascii=False).encode()
    mail.add_attachment(details, "application", "json", filename=f"{message.topic}.json")

    context = ssl.create_default_context(cafile=smtp.ca) if smtp.security != "none" else None
    name = smtp.sender.partition("@")[2]  # else smtplib asks the DNS for this machine's name
    server = (
        smtplib.SMTP_SSL(smtp.host, smtp.port, name, timeout=_TIMEOUT_SECONDS, context=context)
        if smtp.security == "tls"
        else smtplib.SMTP(smtp.host, smtp.port, name, timeout=_TIMEOUT_SECONDS)
    )
    with server:
        if smtp.security == "starttls":
            server.starttls(context=context)
        if smtp.username and password:
            server.login(smtp.username, password)
        server.send_message(mail)
