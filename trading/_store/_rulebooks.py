"""Finds the rules that apply to a day, a trade or a month, and keeps those that must never change again.

A trade is frozen on its program's terms when it is made, and a month when its first statement is issued.
The first release stored no rules. Its trades and months are frozen on the settings at the upgrade.
"""

import functools
import json
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import sqlalchemy as sa

from ...vtn import NotFound
from .._model._access import Invalid
from .._model._program_terms import DEFAULT_PROGRAMS, configured_terms
from .._model._programs import Program, ProgramVersion, apply_changes, find_changes, terms_on
from .._model._rulebook import Rulebook, month_span
from .._model._settings import Settings
from .._model._trades import Order
from . import _tables as db
from ._transaction import Transaction, get_checkpoint

_EVER = date(1990, 1, 1)


class Rulebooks:
    """The programs' rulebooks. A method that takes a program's ID raises `NotFound` for an unknown one."""

    def __init__(self, settings: Settings) -> None:
        self._configured = {kind: configured_terms(settings, kind) for kind in DEFAULT_PROGRAMS}
        dating: dict[str, Any] = {"version": 1, "effective": _EVER}
        self.configured = {
            str(kind): Rulebook(Program(**terms, **dating, id=kind))
            for kind, terms in self._configured.items()
        }
        """The default programs as the settings have them, without the changes made through the API."""
        self.default = self.configured["reliability"]
        self._frozen: dict[str, Rulebook] = {}

    def versions(self, connection: sa.Connection, program_id: str) -> list[ProgramVersion]:
        """Return a program's versions, oldest first."""
        if found := db.program_versions.find(connection, *db.program_versions.where(program_id=program_id)):
            return found
        raise NotFound(f"there is no program {program_id!r}")

    def on_day(self, connection: sa.Connection, program_id: str, day: date) -> Rulebook:
        """Return a program's rulebook for a day, as far as it is known now."""
        return _rulebook_for(terms_on(self.versions(connection, program_id), day))

    def at(self, connection: sa.Connection, program_id: str, moment: datetime) -> Rulebook:
        """Return a program's rulebook for the day that its own clock shows at a moment."""
        versions = self.versions(connection, program_id)
        day = _rulebook_for(terms_on(versions, moment.date())).day(moment)
        return _rulebook_for(terms_on(versions, day))

    def for_method(self, connection: sa.Connection, method: str | None, day: date) -> Rulebook:
        """Return the rulebook of the first program, by ID, that has this baseline; or else the default."""
        if method not in (None, self.default.program.baseline):
            for program_id in connection.scalars(
                sa.select(db.program_versions.c.program_id).distinct().order_by("program_id")
            ).all():
                if (rulebook := self.on_day(connection, program_id, day)).program.baseline == method:
                    return rulebook
        return self.default

    def for_trade(
        self, connection: sa.Connection, program_id: str, start: datetime, *, kind: str | None = None
    ) -> Rulebook:
        """Return the frozen rulebook for a new trade, which `keep` then stores.

        Raises `Invalid` if the program is unknown, is of another `kind`, or has not begun by `start`.
        """
        try:
            rulebook = self.at(connection, program_id, start)
        except NotFound as error:
            raise Invalid({"program_id": str(error)}) from None
        if kind not in (None, rulebook.kind):
            raise Invalid({"program_id": f"{program_id} is a {rulebook.kind} program, not a {kind} one"})
        if rulebook.day(start) < rulebook.program.effective:
            raise Invalid({"start": f"is before {program_id} begins, on {rulebook.program.effective}"})
        return rulebook.freeze(rulebook.day(start))

    def keep(self, tx: Transaction, rulebook: Rulebook) -> None:
        """Store a frozen rulebook."""
        assert rulebook.frozen is not None
        db.frozen_rules.put_many(tx.connection, [rulebook.frozen])

    def of_trade(self, connection: sa.Connection, rulebook_id: str | None, kind: str) -> Rulebook:
        """Return the rulebook that an auction, a forward program, an order or a market day keeps."""
        id = rulebook_id or f"{kind}/first"
        if id not in self._frozen:
            self._frozen[id] = Rulebook(db.frozen_rules.get(connection, id))
        return self._frozen[id]

    def of_order(self, connection: sa.Connection, order: Order) -> Rulebook:
        """Return the rulebook under which an order was placed."""
        return self.of_trade(connection, order.rulebook_id, order.kind)

    def of_month(self, connection: sa.Connection, program_id: str, month: str) -> Rulebook:
        """Return a program's rulebook for a month: that of its first day, with the prices last entered.

        Once `keep_month` has frozen it, only the prices that it lacked can still be supplied.
        """
        versions = self.versions(connection, program_id)
        kept = db.frozen_rules.first(connection, db.frozen_rules.c.id == f"{program_id}/{month}")
        program = (
            kept.program if kept else terms_on(versions, max(month_span(month)[0], versions[0].effective))
        )
        if capacity := program.rules.get("capacity"):
            entered = functools.reduce(apply_changes, (each.changes for each in versions))
            latest = entered["rules"].get("capacity", {})
            prices = latest.get("prices", {}) | (capacity.get("prices", {}) if kept else {})
            supplied = {"price": latest.get("price")} | capacity | {"prices": prices}
            program = program.model_copy(
                update={"rules": program.rules | {"capacity": apply_changes({}, supplied)}}
            )
        return Rulebook(kept.model_copy(update={"program": program})) if kept else _rulebook_for(program)

    def keep_month(self, tx: Transaction, rulebook: Rulebook, month: str) -> None:
        """Freeze the rulebook that `of_month` gave, as a statement for that month is being issued."""
        frozen = rulebook.freeze(
            month_span(month)[0], id=f"{rulebook.program_id}/{month}", with_baseline=False
        ).frozen
        assert frozen is not None
        db.frozen_rules.put_many(tx.connection, [frozen])

    def add_version(
        self, tx: Transaction, program_id: str, effective: date, changes: dict[str, Any], reason: str | None
    ) -> ProgramVersion:
        """Store a program's next version. Raises ValueError if its terms could not be used on some day."""
        earlier = db.program_versions.find(tx.connection, db.program_versions.c.program_id == program_id)
        version = ProgramVersion(
            id=f"{program_id}/{len(earlier) + 1}",
            program_id=program_id,
            version=len(earlier) + 1,
            effective=effective,
            changes=changes,
            reason=reason,
            created_at=tx.now,
            created_by=tx.caller.name,
        )
        _check_usable([*earlier, version], effective)
        db.advance_counter(tx.connection, db.PLANNING_INPUTS)
        return db.program_versions.add(tx.connection, version)

    def has_new_settings(self, connection: sa.Connection) -> bool:
        """Say whether the settings differ from those that the default programs last took."""
        return _stored_settings(connection) != self._configured

    def store_settings(self, tx: Transaction) -> None:
        """Make the default programs, or give them a version with what has changed in the settings."""
        stored = _stored_settings(tx.connection)
        for kind, terms in self._configured.items():
            if kind not in stored:
                self.add_version(tx, kind, _EVER, terms, "from the settings")
                self._freeze_earlier_trades(tx, kind)
            elif changes := find_changes(stored[kind], terms):
                today = self.configured[kind].day(tx.now)
                try:
                    version = self.add_version(tx, kind, today, changes, "the settings changed")
                except ValueError as error:
                    raise Invalid({kind: f"does not fit the changes made through the API: {error}"}) from None
                tx.audit("program.changed", kind, version)
        tx.set_checkpoint("program-settings", json.dumps(self._configured))

    def _freeze_earlier_trades(self, tx: Transaction, kind: str) -> None:
        rulebook, days = self.configured[kind], [tx.now.date()]
        for table in (db.orders, db.auctions, db.wholesale_days):
            span = tx.connection.execute(
                sa.select(sa.func.min(table.c.start), sa.func.max(table.c.start))
            ).one()
            days += [moment.date() for moment in span if moment]
        self.keep(tx, rulebook.freeze(min(days), max(days), id=f"{kind}/first"))
        if kind == "reliability":
            issued = sa.select(db.statements.c.month).distinct().where(db.statements.c.kind == "month")
            for month in tx.connection.scalars(issued).all():
                self.keep_month(tx, rulebook, month)


def _stored_settings(connection: sa.Connection) -> dict[str, dict[str, Any]]:
    stored: dict[str, dict[str, Any]] = json.loads(get_checkpoint(connection, "program-settings") or "{}")
    return stored


def _check_usable(versions: Sequence[ProgramVersion], since: date) -> None:
    for day in {version.effective for version in versions if version.effective >= since}:
        _rulebook_for(terms_on(versions, day)).baseline_method()


def _rulebook_for(program: Program) -> Rulebook:
    return _parsed_rulebook(program.model_dump_json())


@functools.lru_cache(maxsize=256)
def _parsed_rulebook(document: str) -> Rulebook:
    return Rulebook(Program.model_validate_json(document))
