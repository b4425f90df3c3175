"""Fills gaps in 5-minute series. Each function works on a table of sites by slots, in place."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from .._model._slots import Values

Mask = NDArray[np.bool_]
Slots = NDArray[np.int64]

# Beyond two hours a straight line says little about a load. Utilities' estimation rules stop there too.
LONGEST_LINE = 24


def fill_gaps(
    kwh: Values, slots: Slots, anchors: Mask, longest: int, edges: Iterable[tuple[int, int]] = ()
) -> None:
    """Draw a straight line across each gap of at most `longest` slots that borders on one of `anchors`.

    Load steps at the `edges` of an event. So a gap at the start or end of one takes the value next to it
    inside the event, since a line to the load outside would count part of a reduction as load.
    """
    missing = np.isnan(kwh)
    if not longest or not missing.any():
        return
    anchors = anchors & ~missing
    _draw_lines(kwh, slots, missing, anchors, longest)
    for first, last in edges:
        inside = slice(*np.searchsorted(slots, [first, last]))
        for step in (1, -1):
            way = slice(None), slice(None, None, step)
            _extend_to_edge(kwh[:, inside][way], missing[:, inside][way], anchors[:, inside][way], longest)


def _draw_lines(kwh: Values, slots: Slots, missing: Mask, anchors: Mask, longest: int) -> None:
    rows, columns = np.nonzero(np.diff(missing, prepend=False, append=False))
    rows, left, right = rows[::2], columns[::2] - 1, columns[1::2]
    inner = (left >= 0) & (right < len(slots)) & (right - left <= longest + 1)
    rows, left, right = rows[inner], left[inner], right[inner]
    wanted = (slots[right] - slots[left] == right - left) & (anchors[rows, left] | anchors[rows, right])
    rows, left, right = rows[wanted], left[wanted], right[wanted]
    slopes = (kwh[rows, right] - kwh[rows, left]) / (right - left)
    for step in range(1, int((right - left).max(initial=0))):
        unfilled = left + step < right
        row, column = rows[unfilled], left[unfilled]
        kwh[row, column + step] = kwh[row, column] + step * slopes[unfilled]


def _extend_to_edge(kwh: Values, missing: Mask, anchors: Mask, longest: int) -> None:
    if not kwh.size:
        return
    lengths = missing.argmin(axis=1)
    for row in np.flatnonzero((lengths > 0) & (lengths <= longest)).tolist():
        if anchors[row, lengths[row]]:
            kwh[row, : lengths[row]] = kwh[row, lengths[row]]


def step_at_edges(
    kwh: Values, slots: Slots, bridged: Mask, held: Mask, edges: Iterable[tuple[int, int]]
) -> None:
    """Share out again each advance of a register that spans an event's start or end, keeping its total.

    An even share would smear the step in the load. So the slots outside are taken to have run as the one
    next to them did, as far as that brings those inside towards their own neighbour. A `held` sample
    of power has no total to keep, so there the slots inside take their neighbour's value.
    """
    for edge, is_start in ((edge, n == 0) for pair in edges for n, edge in enumerate(pair)):
        at = int(np.searchsorted(slots, edge))
        if not 0 < at < len(slots):
            continue
        for row in np.flatnonzero(
            bridged[:, at - 1] & bridged[:, at] & (kwh[:, at - 1] == kwh[:, at])
        ).tolist():
            line, even = kwh[row], kwh[row, at]
            is_part = bridged[row] & (line == even)
            low, high = at - int(is_part[at - 1 :: -1].argmin()), at + int(is_part[at:].argmin())
            if at in (low, high) or slots[high] - slots[low - 1] != high - low + 1:
                continue
            sides = [(line[low:at], line[low - 1]), (line[at:high], line[high])]
            (outside, usual), (inside, reduced) = sides if is_start else sides[::-1]
            if held[row, at]:
                inside[:] = reduced if is_start and not np.isnan(reduced) else even
            elif not np.isnan(usual + reduced):
                ratio = len(outside) / len(inside)
                inside[:] = np.clip(even + (even - usual) * ratio, min(even, reduced), max(even, reduced))
                outside[:] = even + (even - inside[0]) / ratio


def shape_by_telemetry(file_kwh: Values, continues: Mask, telemetry: Values) -> Values:
    """Return a file's energy with each interval's total shared among its slots as the telemetry was.

    `file_kwh` is spread evenly, and `continues` marks the slots that do not begin an interval.
    """
    even, shape = file_kwh.ravel(), telemetry.ravel()
    firsts = np.flatnonzero(~continues.ravel())
    sizes = np.diff(firsts, append=len(even))
    known = ~np.isnan(shape)
    reported = np.where(known, shape, 0)
    totals = np.add.reduceat(even, firsts)
    seen = np.add.reduceat(reported, firsts)
    unseen = sizes - np.add.reduceat(known.astype(np.int64), firsts)
    lowest, highest = np.fmin.reduceat(shape, firsts), np.fmax.reduceat(shape, firsts)
    with np.errstate(divide="ignore", invalid="ignore"):
        rest, factors, mean = (totals - seen) / unseen, totals / seen, totals / sizes
    # A factor would blow up an interval in which import and export nearly cancel, so that is shifted.
    scalable = (unseen == 0) & (lowest * highest >= 0) & (seen * totals >= 0) & (seen != 0)
    shifts = np.where((unseen == 0) & ~scalable, (totals - seen) / sizes, 0)
    # Slots with no telemetry get what is left of the total, unless that shows the two to disagree.
    is_plausible = (rest >= np.minimum(2 * lowest, 0)) & (rest <= 3 * np.maximum(highest, abs(mean)))

    def by_slot(values: NDArray[np.generic]) -> Values:
        return np.repeat(values, sizes).astype(np.float64, copy=False)

    scaled = reported * by_slot(np.where(scalable, factors, 1)) + by_slot(shifts)
    is_shaped = np.repeat((sizes > 1) & ((unseen == 0) | is_plausible) & ~np.isnan(totals), sizes)
    return np.where(is_shaped, np.where(known, scaled, by_slot(rest)), even).reshape(file_kwh.shape)
