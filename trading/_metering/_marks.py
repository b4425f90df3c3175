"""The byte that is stored beside each slot's kWh, and says how far the value can be trusted.

The low four bits hold one state. The high bits are flags, which any state may carry.

    a new value ──passes──> MEASURED, or BRIDGED
         └──fails──> SPIKE, UNIT_SLIP, ZEROS, FUTURE or MISMATCH ──an operator──> ACCEPTED or REJECTED

    its VEN changes it ──> REVISED ──accepted──> (flag cleared)
                              └─────rejected───> REVERTED

These numbers are stored, so none may change.
"""

import numpy as np
from numpy.typing import NDArray

Marks = NDArray[np.uint8]

STATE = 0x0F
UNCHECKED = 0  # stored by the first release, which had no marks; or no value at all
MEASURED = 1
BRIDGED = 2  # its share of a register's advance, or of a power sample, across readings that never came
ACCEPTED = 3
REJECTED = 4
SUSPECT = 0x08  # the bit that the following states share
SPIKE, UNIT_SLIP, ZEROS, FUTURE, MISMATCH = range(SUSPECT, SUSPECT + 5)

REVISED = 0x10  # the layer `original` holds what the VEN sent before
REVERTED = 0x20  # the revision was rejected, so that earlier value holds
CONTINUES = 0x40  # in a file: part of the same interval as the slot before
HELD = 0x80  # in telemetry: bridged by the last sample of power, so that not even its total is measured

REASONS = {
    SPIKE: "spike",
    UNIT_SLIP: "unit-slip",
    ZEROS: "zeros",
    FUTURE: "future",
    MISMATCH: "mismatch",
}
EXPLANATIONS = {
    SPIKE: "far above anything in the site's history",
    UNIT_SLIP: "so far below the site's history that the unit must be wrong",
    ZEROS: "zero, at a site that never reads zero",
    FUTURE: "for a time that had not yet come",
    MISMATCH: "from a file that does not fit the site",
}


def is_trusted(marks: Marks) -> NDArray[np.bool_]:
    """Return where the state lets a value be used."""
    trusted: NDArray[np.bool_] = (marks & STATE) < REJECTED
    return trusted


def find_runs(mask: NDArray[np.bool_], join_within: int = 0) -> list[tuple[int, int]]:
    """Return the half-open runs of true values. Runs that are at most `join_within` apart count as one."""
    positions = np.flatnonzero(mask)
    if not len(positions):
        return []
    breaks = np.flatnonzero(np.diff(positions) > join_within + 1)
    firsts, lasts = positions[np.append(0, breaks + 1)], positions[np.append(breaks, -1)] + 1
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))
