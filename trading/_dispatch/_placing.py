"""Places, revises and stops the orders that a buyer gives, and shares them among the sites."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal

import sqlalchemy as sa

from ...vtn import Conflict
from .._model._access import Invalid
from .._model._order_states import require_phase_for
from .._model._rulebook import Rulebook, clipped, kw_at
from .._model._slots import slot_from, slot_of, start_of
from .._model._trades import Block, Order, OrderPreview
from .._store import _tables as db
from .._store._context import Context, Transaction
from ._assignments import members_of, split
from ._plan import Commit, Plan
from ._preview import Ask, summarize_plan

LONGEST_ORDER = timedelta(hours=24)


@dataclass(frozen=True, slots=True, kw_only=True)
class Instruction:
    """An order as its buyer gives it. With `in_full`, each block above 0 kW means all there is."""

    program_id: str
    resource_id: str
    blocks: Sequence[Block]
    source: Literal["operator", "cim", "upstream"]
    in_full: bool = False
    reference: str | None = None
    revision: int = 0
    issued_at: datetime | None = None
    site_ids: tuple[str, ...] | None = None
    is_test: bool = False
    span: tuple[datetime, datetime] | None = None
    """The buyer's own start and end, which may lie inside the first and last slot of the blocks."""


def find_by_reference(
    connection: sa.Connection, source: str, reference: str | None, resource_id: str
) -> Order | None:
    """Return the order that a sender knows by its own number, if there is one."""
    found = db.orders.find(connection, *db.orders.where(reference=reference or "", resource_id=resource_id))
    return next((order for order in found if order.source == source), None)


class OrderChanges:
    """The planning of orders for some resources. Each method reads and checks, and `calculate` does the rest.

    They raise `Invalid` for an order that breaks a limit, and `Conflict` for one whose time has passed.
    """

    def __init__(
        self,
        context: Context,
        connection: sa.Connection,
        resource_ids: Sequence[str],
        spans: Sequence[Order | Block],
        *,
        is_preview: bool = False,
    ) -> None:
        self._context, self._connection = context, connection
        start, end = min(each.start for each in spans), max(each.end for each in spans)
        self._plan = Plan(
            context, connection, members_of(resource_ids, start), start, end, is_preview=is_preview
        )
        self._steps: list[Callable[[], tuple[Order, str | None]]] = []
        self._asks: list[Ask] | None = [] if is_preview else None
        """In a preview, what would become assignments."""

    def place(self, instruction: Instruction, available: Collection[str]) -> None:
        blocks, now = instruction.blocks, self._plan.now
        now_mark = start_of(slot_of(now))
        if blocks[-1].end <= now or (blocks[0].start < now_mark and instruction.source == "operator"):
            raise Invalid({"start": "is in the past"})
        start = max(blocks[0].start, now_mark)
        rulebook = self._context.rulebooks.for_trade(self._connection, instruction.program_id, start)
        if not self._context.program_types[rulebook.kind].cancellable:
            raise Invalid({"program_id": f"the orders of a {rulebook.kind} program come from its trades"})
        fields = rulebook.order_fields
        if instruction.is_test:
            fields["kind"] = "test"
        order = Order(
            id=self._plan.new_id("order"),
            **fields,
            site_ids=instruction.site_ids,
            resource_id=instruction.resource_id,
            start=start,
            end=blocks[-1].end,
            periods=(),
            source=instruction.source,
            reference=instruction.reference,
            revision=instruction.revision,
            created_at=now,
        )
        self._check(rulebook, order, instruction, notice=True)
        self._allot(rulebook, order, instruction, start, available, "placed")

    def revise(self, old: Order, instruction: Instruction, available: Collection[str]) -> None:
        require_phase_for(old, "revise", self._plan.now)
        since, blocks = start_of(slot_from(self._plan.now)), instruction.blocks
        site_ids = instruction.site_ids or old.site_ids
        order = old.model_copy(update={"revision": instruction.revision, "site_ids": site_ids})
        if blocks[-1].end <= since:
            return self.stop(order, since)
        rulebook = self._context.rulebooks.of_order(self._connection, order)
        start = old.start if old.start < since else max(blocks[0].start, since)
        order = order.model_copy(update={"start": start, "end": blocks[-1].end})
        # Being told to stop early breaks no limit, even if the order then falls below the minimum length.
        is_raised = instruction.source == "operator" and any(
            block.kw > kw_at(old.periods, block.start) for block in clipped(blocks, since, order.end)
        )
        if is_raised or not (old.start < since and order.end <= old.end):
            self._check(rulebook, order, instruction, notice=start < old.start)
        self._allot(rulebook, order, instruction, since, available, "revised")

    def stop(self, order: Order, at: datetime) -> None:
        """End an order at `at`. One that has not begun by then is cancelled."""
        rulebook = self._context.rulebooks.of_order(self._connection, order)

        def calculate() -> tuple[Order, str]:
            self._plan.release(self._plan.assignments_of(order), at)
            kept = tuple(clipped(order.periods, order.start, at))
            changes = {"end": kept[-1].end, "periods": kept} if kept else {"status": "cancelled"}
            return self._announce(rulebook, order.model_copy(update=changes), "cancelled")

        self._steps.append(calculate)

    def leave(self, order: Order) -> None:
        """Count an order among the results, as it stands."""
        self._steps.append(lambda: (order, None))

    def calculate(self) -> Commit[list[Order]]:
        """Return the commit, which returns the orders. Raises `Conflict` if an emergency has no site."""
        self._plan.load()
        results = [step() for step in self._steps]
        commit_plan = self._plan.seal()

        def commit(tx: Transaction) -> list[Order]:
            commit_plan(tx)
            tx.audit_many((f"order.{what}", order.id, order) for order, what in results if what)
            # A shortfall from the outset is reported at once.
            tx.schedule_many(
                "monitor", (order.id for order, what in results if what in ("placed", "revised"))
            )
            return [order for order, _ in results]

        return commit

    def preview(self, since: datetime | None = None) -> OrderPreview:
        """Return what `calculate` would commit for its one order, from `since` on or else in all."""
        self._plan.load()
        assert self._asks is not None
        ((order, _),) = [step() for step in self._steps]
        return summarize_plan(self._plan, order, self._asks, since or order.start)

    def _check(self, rulebook: Rulebook, order: Order, instruction: Instruction, *, notice: bool) -> None:
        db.resources.referred(self._connection, order.resource_id, "resource_id")
        if order.end - order.start > LONGEST_ORDER:
            raise Invalid({"end": "must be within 24 hours of start"})
        now, (start, end) = self._plan.now, instruction.span or (order.start, order.end)
        self._context.program_types[order.kind].check_order(
            self._connection,
            rulebook,
            order.model_copy(update={"start": max(start, order.start), "end": end}),
            most_kw=None if instruction.in_full else max(block.kw for block in instruction.blocks),
            issued_at=min(instruction.issued_at or now, now) if notice else None,
        )

    def _allot(
        self,
        rulebook: Rulebook,
        order: Order,
        instruction: Instruction,
        since: datetime,
        available: Collection[str],
        what: str,
    ) -> None:
        """Set the order's periods from `since` on, and share them among primary sites, then reserves."""
        plan, program_type = self._plan, self._context.program_types[order.kind]
        owed_kw = program_type.owed_kw(self._connection, rulebook, order)
        enrolled_kw = program_type.enrolled_kw(self._connection, rulebook, order)

        def calculate() -> tuple[Order, str]:
            earlier, opens = plan.assignments_of(order), max(order.start, since)
            if self._asks is None:
                plan.release(earlier, since)
            else:  # a preview is of what comes after, where these would ask nothing
                plan.forget(order)
            plan.put_order(order, rulebook)
            declined = {each.site_id for each in earlier if each.status == "opted-out"}
            contracts = plan.callable_contracts(order, opens, set(available) - declined)
            primaries = {each.site_id: each.capacity_kw for each in contracts if each.role == "primary"}
            if enrolled_kw is not None:
                primaries = {
                    id: min(kw, enrolled_kw[id]) for id, kw in primaries.items() if id in enrolled_kw
                }
            reserves = {each.site_id: each.capacity_kw for each in contracts if each.role == "reserve"}
            _check_picked(instruction.site_ids or (), primaries | reserves, order)
            if owed_kw is None and not contracts:
                lack = " whose contract allows direct control" * (order.kind == "emergency")
                raise Conflict(f"{order.resource_id} has no available site{lack}")
            full_kw = _full_amount(owed_kw, primaries | reserves, order)
            wanted = [
                block.model_copy(
                    update={
                        "kw": full_kw if instruction.in_full and block.kw else block.kw,
                        "price": _price_of(block, order, rulebook),
                    }
                )
                for block in clipped(instruction.blocks, opens, order.end)
            ]
            shares = _share_blocks(rulebook.cut_into_periods(wanted), [primaries, reserves])
            asks = [(contract, shares.get(contract.site_id, ())) for contract in contracts]
            if self._asks is not None:
                self._asks += asks
            else:
                for contract, blocks in asks:
                    plan.assign(order, contract, blocks)
            periods = rulebook.cut_into_periods([*clipped(order.periods, order.start, opens), *wanted])
            return self._announce(rulebook, order.model_copy(update={"periods": periods}), what)

        self._steps.append(calculate)

    def _announce(self, rulebook: Rulebook, order: Order, what: str) -> tuple[Order, str]:
        self._plan.put_order(order, rulebook)
        when = rulebook.show(order.start, order.end)
        summary = f"{order.id} {what}: {order.program_id}, {order.resource_id}, {when}"
        self._plan.notify(f"order.{what}", summary, order)
        return order, what


def _check_picked(site_ids: Collection[str], room_kw: Mapping[str, float], order: Order) -> None:
    if lacking := sorted(set(site_ids) - room_kw.keys()):
        named = ", ".join(lacking[:5]) + f" and {len(lacking) - 5} more" * (len(lacking) > 5)
        needs = "take part in this program, be available, and be in no other of its orders"
        raise Invalid(
            {"site_ids": f"cannot call {named}: a site must belong to {order.resource_id}, {needs}"}
        )


def _full_amount(owed_kw: float | None, room_kw: Mapping[str, float], order: Order) -> float:
    """Return what an order that names no amount asks for."""
    all_kw = round(sum(room_kw.values()), 3)
    if owed_kw is None:
        return all_kw
    return owed_kw if order.site_ids is None else min(owed_kw, all_kw)


def _price_of(block: Block, order: Order, rulebook: Rulebook) -> Decimal | None:
    """A revision that names no price keeps the one that the period had."""
    if order.kind == "test":
        return Decimal(0)
    earlier = (period.price for period in order.periods if period.start <= block.start < period.end)
    return next(earlier, rulebook.program.price) if block.price is None else block.price


def _share_blocks(blocks: Sequence[Block], tiers: Sequence[Mapping[str, float]]) -> dict[str, list[Block]]:
    """Share each block among the sites of the first tier, and what they have no room for among the next."""
    by_amount: dict[float, dict[str, float]] = {}
    shares: dict[str, list[Block]] = {}
    for block in blocks:
        if block.kw not in by_amount:
            parts = by_amount[block.kw] = {}
            for room_kw in tiers:
                parts |= split(max(block.kw - sum(parts.values()), 0), room_kw)
        sized = {kw: block.model_copy(update={"kw": kw}) for kw in set(by_amount[block.kw].values())}
        for site_id, kw in by_amount[block.kw].items():
            shares.setdefault(site_id, []).append(sized[kw])
    return shares
