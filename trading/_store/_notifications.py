"""Turns messages into the outbox's rows: one for each webhook or mailbox that wants the topic."""

import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from .._model._fields import as_json
from .._model._parties import Notification
from .._model._settings import Settings
from . import _tables as db


@dataclass(frozen=True, slots=True)
class Message:
    """A notification for the operators, or for one customer. `data` must be theirs to see."""

    topic: str
    summary: str
    data: object
    customer_id: str | None = None


def is_mailed(settings: Settings, topic: str) -> bool:
    """Say whether messages on a topic go out by e-mail."""
    return settings.smtp is not None and _is_wanted(settings.smtp.topics, topic)


def is_reachable(settings: Settings, topic: str, customer_id: str, addresses: Mapping[str, str]) -> bool:
    """Say whether a message on a topic would reach a customer, by e-mail or by webhook."""
    hooks = (hook for hook in settings.webhooks if hook.customer_id == customer_id)
    is_posted = any(_is_wanted(hook.topics, topic) for hook in hooks)
    return is_posted or (is_mailed(settings, topic) and customer_id in addresses)


def read_addresses(connection: sa.Connection, customer_ids: Iterable[str]) -> dict[str, str]:
    """Return the e-mail address of each of these customers that has one."""
    found = db.customers.get_many(connection, customer_ids)
    return {id: customer.email for id, customer in found.items() if customer.email}


def outbox_rows(
    settings: Settings, messages: Iterable[Message], addresses: Mapping[str, str], now: datetime
) -> list[dict[str, Any]]:
    """Return the rows that queue these messages. `addresses` has the customers' e-mail addresses."""
    notifications = []
    for message in messages:
        routes: list[tuple[Any, str]] = [
            ("webhook", hook.name)
            for hook in settings.webhooks
            if hook.customer_id == message.customer_id and _is_wanted(hook.topics, message.topic)
        ]
        if settings.smtp and is_mailed(settings, message.topic):
            if message.customer_id is None:
                routes += [("email", address) for address in settings.smtp.operators]
            elif message.customer_id in addresses:
                routes.append(("email", addresses[message.customer_id]))
        notifications += [
            Notification(
                id=f"msg_{uuid.uuid4().hex}",
                topic=message.topic,
                channel=channel,
                recipient=recipient,
                summary=message.summary,
                data=as_json(message.data),
                created_at=now,
                due_at=now,
            )
            for channel, recipient in routes
        ]
    return db.outbox.to_rows(notifications)


def _is_wanted(topics: tuple[str, ...], topic: str) -> bool:
    return not topics or topic in topics or topic.partition(".")[0] in topics
