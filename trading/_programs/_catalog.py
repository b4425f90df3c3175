"""The service for programs: made from a preset, and changed by dated versions, with no restart."""

from datetime import date
from typing import Any

import sqlalchemy as sa
from pydantic import ValidationError

from ...market import load_rules, preset_names
from ...vtn import Conflict, Page
from .._model._access import STAFF, Caller, Invalid
from .._model._program_terms import preset_terms, usual_kind
from .._model._programs import NewProgram, Program, ProgramChange, ProgramVersion, apply_changes, find_changes
from .._model._rulebook import GENERAL_KEYS, Rulebook
from .._model._trades import OrderKind
from .._settlement._months import retry_held_months
from .._store import _tables as db
from .._store._context import Context, Transaction
from ._currency import check_currency_can_change, with_new_currency
from ._paydays import check_payment_terms, read_payment_terms, reschedule_payments

_NOT_TERMS = {"id", "preset", "kind", "effective", "reason"}
# The keys of a preset that a program keeps elsewhere, each with the field that has it.
_KEPT_ELSEWHERE = {key: key for key in GENERAL_KEYS} | {"events": "limits"}
_MAY_BE_REMOVED = {"holidays", "price", "baseline_rules"}


class Programs:
    """Makes, changes and shows programs. Anyone may read a program's terms, and only an operator the rest."""

    def __init__(self, context: Context) -> None:
        self._context = context

    async def presets(self, caller: Caller) -> list[Program]:
        """List the presets, each as the program that it would make unchanged."""
        dating: dict[str, Any] = {"version": 1, "effective": self._context.rulebook.day(self._context.now())}
        return [Program(**_terms_of(name, None), **dating, id=name) for name in preset_names("settlement")]

    async def create(self, caller: Caller, new: NewProgram, *, key: str | None = None) -> Program:
        """Make a program from a preset.

        Raises `Forbidden` for a participant, `Invalid` for terms that cannot be used, and `Conflict` if the
        ID is taken.
        """
        caller.require_operator()
        if new.preset not in preset_names("settlement"):  # a caller must not have files read
            raise Invalid({"preset": f"must be one of {', '.join(preset_names('settlement'))}"})
        terms, changes = _terms_of(new.preset, new.kind), _changes_of(new)
        if new.currency not in (None, terms["currency"]):
            changes = with_new_currency(Program(**terms, id=new.id, version=1, effective=date.min), changes)
        terms = apply_changes(terms, changes)

        def add(tx: Transaction) -> Program:
            if db.program_versions.has(tx.connection, f"{new.id}/1"):
                raise Conflict(f"there is already a program {new.id!r}")
            return self._add_version(tx, new.id, new, terms, "program.created")

        return await self._context.create(caller, key, new.model_dump(exclude_unset=True), Program, add)

    async def change(
        self, caller: Caller, id: str, change: ProgramChange, *, key: str | None = None
    ) -> Program:
        """Add a version, and return the terms on its first day.

        It applies to the trades made from now on for that day or later, and to the months that begin on or
        after it and have no statement yet. A price for a month applies to that month, whatever the date,
        unless its statement has one already.

        Raises `Forbidden` for a participant, `NotFound`, and `Invalid` for terms that cannot be used, or that
        would change the currency of a season, or whether capacity that is committed is paid.
        """
        caller.require_operator()
        if not (changes := _changes_of(change)):
            raise Invalid({"": "give at least one term to change"})

        def add(tx: Transaction) -> Program:
            return self._add_version(tx, id, change, changes, "program.changed")

        return await self._context.create(
            caller, key, [id, change.model_dump(exclude_unset=True)], Program, add
        )

    async def get(self, caller: Caller, id: str, *, on: date | None = None) -> Program:
        """Return a program's terms on a day: by default, today. Raises `NotFound`."""
        return (await self._context.read(lambda connection: self._rulebook(connection, id, on))).program

    async def search(self, caller: Caller, *, limit: int = 100, cursor: str | None = None) -> Page[Program]:
        """List the programs as of today, oldest first. Raises `Invalid` for a bad `limit` or `cursor`."""

        def find(connection: sa.Connection) -> Page[Program]:
            page = db.program_versions.page(
                connection, db.program_versions.c.version == 1, limit=limit, cursor=cursor
            )
            return Page(
                tuple(self._rulebook(connection, each.program_id, None).program for each in page), page.next
            )

        return await self._context.read(find)

    async def versions(self, caller: Caller, id: str) -> list[ProgramVersion]:
        """List a program's versions, oldest first. Raises `Forbidden` for a participant, and `NotFound`."""
        caller.require(STAFF)
        return await self._context.read(lambda connection: self._context.rulebooks.versions(connection, id))

    def _rulebook(self, connection: sa.Connection, id: str, day: date | None) -> Rulebook:
        rulebooks = self._context.rulebooks
        return (
            rulebooks.on_day(connection, id, day)
            if day
            else rulebooks.at(connection, id, self._context.now())
        )

    def _add_version(
        self, tx: Transaction, id: str, change: ProgramChange, changes: dict[str, Any], action: str
    ) -> Program:
        rulebooks = self._context.rulebooks
        try:
            if isinstance(change, NewProgram):
                rulebook = Rulebook(Program(**changes, id=id, version=1, effective=tx.now.date()))
            else:
                rulebook = self._rulebook(tx.connection, id, None)
            if "auction" in changes and rulebook.kind != "spot":
                raise Invalid({"auction": f"is only for a spot program, and {id} is a {rulebook.kind} one"})
            effective = change.effective or rulebook.day(tx.now)
            if not isinstance(change, NewProgram):
                changes = self._complete(tx, id, effective, changes)
            before = (
                {}
                if isinstance(change, NewProgram)
                else read_payment_terms(tx.connection, rulebooks, id, effective)
            )
            version = rulebooks.add_version(tx, id, effective, changes, change.reason)
        except Invalid:
            raise
        except ValidationError as error:
            raise Invalid.from_validation(error) from None
        except ValueError as error:
            raise Invalid({_field_at_fault(str(error), changes): str(error)}) from None
        tx.audit(action, id, version)
        changed = self._rulebook(tx.connection, id, effective)
        if changed.kind == "nominated":
            if changed.rules.capacity and not changed.rules.capacity.performance:
                raise Invalid({"rules": "a nominated program pays for capacity by capacity.performance"})
            reschedule_payments(tx, rulebooks, id, effective)
        check_payment_terms(before, read_payment_terms(tx.connection, rulebooks, id, effective))
        retry_held_months(tx)
        return changed.program

    def _complete(self, tx: Transaction, id: str, effective: date, changes: dict[str, Any]) -> dict[str, Any]:
        """Add to a change what follows from it: another baseline or currency ends the old one's terms."""
        old = self._rulebook(tx.connection, id, effective)
        if (
            changes.get("baseline", old.program.baseline) != old.program.baseline
            and old.program.baseline_rules
        ):
            given = apply_changes({}, changes.get("baseline_rules") or {})
            changes = changes | {"baseline_rules": find_changes(old.program.baseline_rules, given)}
        if changes.get("currency", old.program.currency) != old.program.currency:
            changes = with_new_currency(old.program, changes, f"{effective:%Y-%m}")
            begins = self._context.rulebooks.versions(tx.connection, id)[0].effective
            check_currency_can_change(tx.connection, old, effective, begins)
        return changes


def _terms_of(preset: str, kind: OrderKind | None) -> dict[str, Any]:
    rules = load_rules(preset)
    return preset_terms(rules, kind or usual_kind(rules))


def _changes_of(change: ProgramChange) -> dict[str, Any]:
    changes = change.model_dump(mode="json", exclude_unset=True, exclude=_NOT_TERMS)
    rules = changes.get("rules") or {}
    faults = {f"rules.{key}": f"give it as {field}" for key, field in _KEPT_ELSEWHERE.items() if key in rules}
    if isinstance(rules.get("energy"), dict) and "price" in rules["energy"]:
        faults["rules.energy.price"] = "give it as price"
    if faults:
        raise Invalid(faults)
    return {key: value for key, value in changes.items() if value is not None or key in _MAY_BE_REMOVED}


def _field_at_fault(message: str, changes: dict[str, Any]) -> str:
    """Name the field that one of `market`'s errors is about, so that a form can show it there."""
    words = {"time zone": "timezone", "holiday calendar": "holidays", "working day": "working_days"}
    words |= {"baseline preset": "baseline", "cannot keep": "baseline"}
    other = "baseline_rules" if "baseline_rules" in changes and "rules" not in changes else "rules"
    return next((field for word, field in words.items() if word in message and field in changes), other)
