"""Each VEN's answer to each event. They are written outside the global lock, under locks on their rows."""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import sqlalchemy as sa

from ...schemas import Opt
from .._model._answers import Answer
from .._model._time import to_micros
from ._engines import WriteRace
from ._sql import Lookup, among, insert_rows, replacing
from ._tables import Row, answers, events

Pair = tuple[int, int]  # event, VEN

_FIELDS = tuple(each.name for each in fields(Answer))
_COLUMNS = ("event", "ven", *_FIELDS)
_SELECT = sa.select(*(answers.c[name] for name in _COLUMNS))
_OF_EVENTS = (
    _SELECT.add_columns(events.c.event_id)
    .join(events, events.c.id == answers.c.event)
    .where(among(events.c.event_id, "event_ids"))
    .order_by(answers.c.event, answers.c.ven)
)
_OF_PAIRS, _OF_PAIRS_LOCKED = (
    Lookup(
        [answers.c[name] for name in _COLUMNS],
        {"event_key": "bigint", "ven_key": "bigint"},
        {"answers": "event = event_key AND ven = ven_key"},
        locking,
    )
    for locking in ("", "FOR UPDATE")
)
_REPLACE = replacing("event, ven", _FIELDS)


def load(connection: sa.Connection, pairs: Collection[Pair], *, lock: bool = False) -> dict[Pair, Answer]:
    """Return the answers that exist. To change them, `lock` them and then call `save`."""
    rows = (_OF_PAIRS_LOCKED if lock else _OF_PAIRS).rows(connection, sorted(pairs))
    return {(row[0], row[1]): _answer(row) for row in rows}


def of_events(connection: sa.Connection, event_ids: Collection[str]) -> Sequence[Row]:
    """Return the rows of all answers to these events, for `unpack`."""
    return connection.execute(_OF_EVENTS, {"event_ids": event_ids}).all()


def unpack(row: Row) -> tuple[str, int, Answer]:
    """Return the event's ID, the VEN's key and the answer."""
    return row[-1], row[1], _answer(row)


def answering_vens(connection: sa.Connection, event: int, after: int, limit: int) -> list[int]:
    query = sa.select(answers.c.ven).where(answers.c.event == event, answers.c.ven > after)
    return list(connection.scalars(query.order_by(answers.c.ven).limit(limit)))


def save(connection: sa.Connection, changed: Mapping[Pair, Answer], locked: Collection[Pair]) -> None:
    """Store the answers, of which those in `locked` existed.

    Raises WriteRace if another writer has since added one of the others, which no lock could prevent.
    """
    rows = {pair: (*pair, *_values(changed[pair])) for pair in sorted(changed)}
    insert_rows(connection, answers, _COLUMNS, [rows[pair] for pair in rows if pair in locked], _REPLACE)
    new = [rows[pair] for pair in rows if pair not in locked]
    if len(insert_rows(connection, answers, _COLUMNS, new, "ON CONFLICT DO NOTHING RETURNING ven")) < len(
        new
    ):
        raise WriteRace


def _answer(row: Row) -> Answer:
    values = dict(zip(_FIELDS, row[2:], strict=False))
    for name in ("opt", "cancellation_opt", "override"):
        values[name] = values[name] and Opt(values[name])
    values["resource_opts"] = {name: Opt(opt) for name, opt in values["resource_opts"].items()}
    return Answer(**values)


def _values(answer: Answer) -> Iterable[Any]:
    values = {name: getattr(answer, name) for name in _FIELDS}
    values["resource_opts"] = json.dumps(answer.resource_opts) if answer.resource_opts else "{}"
    values["answered_at"] = to_micros(values["answered_at"])
    return values.values()
