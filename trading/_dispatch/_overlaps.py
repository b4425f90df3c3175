"""What holds when several orders have a site at once.

The site is asked for the largest of the amounts. Its VEN follows only the most urgent event, so that event
carries the amount. The whole reduction counts as delivery for every order, as each buyer sees it on the
meter. But each kWh is paid once: the most urgent order pays for what it asked, then the next, and the last
for all that is left.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._model._program_type import ProgramType
from .._model._rulebook import clipped, join_blocks, kw_at
from .._model._slots import Values
from .._model._trades import Assignment, Block

Types = Mapping[str, ProgramType[Any]]


def payment_rank(assignment: Assignment, types: Types) -> tuple[int, int]:
    """Return an assignment's place in the order of payment: by urgency, and then the older order first."""
    return types[assignment.kind].priority, int(assignment.order_id.rpartition("-")[2])


def event_blocks_for(
    own: Assignment, of_the_site: Iterable[Assignment], types: Types
) -> tuple[Block, ...] | None:
    """Return what an assignment's event must carry, or None if its own blocks will do."""
    hidden = [
        clipped(other.blocks, own.start, min(own.end, other.until))
        for other in of_the_site
        if other.order_id != own.order_id
        and other.is_standing
        and other.kind != "test"
        and types[other.kind].priority >= types[own.kind].priority
    ]
    if not any(hidden):
        return None
    edges = sorted(
        {edge for block in itertools.chain(own.blocks, *hidden) for edge in (block.start, block.end)}
    )
    largest = _as_steps(
        Block(start=start, end=end, kw=max(kw_at(blocks, start) for blocks in (own.blocks, *hidden)))
        for start, end in itertools.pairwise(edges)
    )
    return None if largest == _as_steps(own.blocks) else largest


def is_carried(assignment: Assignment, blocks: Sequence[Block]) -> bool:
    """Say whether an assignment's event asks exactly these blocks, over their span."""
    carried = clipped(assignment.event_blocks or assignment.blocks, blocks[0].start, blocks[-1].end)
    return _as_steps(carried) == _as_steps(blocks)


def find_paid_elsewhere(
    reduction: Values, asked: Values, before: Values, after: Values, period_starts: Iterable[int]
) -> Values:
    """Return how much of a site's reduction in each slot other orders pay for.

    `asked` is what this order asks, and `before` and `after` what the orders do that are paid before and
    after it. The shares are taken over whole stretches, cut at `period_starts`, so that the swings of load
    from slot to slot move no money between orders.
    """
    changes = np.flatnonzero(np.diff([asked, before, after]).any(axis=0)) + 1
    edges = sorted({0, len(asked), *changes.tolist(), *(n for n in period_starts if 0 < n < len(asked))})
    elsewhere = np.zeros(len(asked))
    for low, high in itertools.pairwise(edges):
        known = low + np.flatnonzero(~np.isnan(reduction[low:high]))
        if len(known) and asked[low] and (whole := reduction[known].sum()) > 0:
            own = max(whole - before[known].sum(), 0)
            if after[low]:
                own = min(own, asked[known].sum())
            elsewhere[known] = (whole - own) / len(known)
    return elsewhere


def _as_steps(blocks: Iterable[Block]) -> tuple[Block, ...]:
    return tuple(join_blocks(Block(start=b.start, end=b.end, kw=b.kw) for b in blocks if b.kw))
