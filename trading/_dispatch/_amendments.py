"""Turns an operator's change to an order into the instruction that revises it."""

from datetime import datetime

from .._model._rulebook import clipped
from .._model._slots import slot_from, start_of
from .._model._trades import Order, OrderChange
from ._placing import Instruction


def instruction_for(order: Order, change: OrderChange) -> Instruction:
    """Return an order as a change leaves it. The buyer's own revision number stays."""
    end, (*earlier, last) = change.end or order.end, order.periods
    blocks = clipped([*earlier, last.model_copy(update={"end": max(end, last.end)})], order.start, end)
    return Instruction(
        program_id=order.program_id,
        resource_id=order.resource_id,
        blocks=[block.model_copy(update={"kw": change.kw or block.kw}) for block in blocks],
        source="operator",
        in_full=change.kw is None and _has_other_sites(order, change),
        revision=order.revision,
        site_ids=change.site_ids if _has_other_sites(order, change) else None,
    )


def is_changed_by(order: Order, change: OrderChange, now: datetime) -> bool:
    """Say whether a change asks for anything that does not hold already."""
    ahead = clipped(order.periods, start_of(slot_from(now)), order.end)
    has_other_kw = change.kw is not None and any(period.kw != change.kw for period in ahead)
    return has_other_kw or change.end not in (None, order.end) or _has_other_sites(order, change)


def _has_other_sites(order: Order, change: OrderChange) -> bool:
    return change.site_ids is not None and set(change.site_ids) != set(order.site_ids or ())
