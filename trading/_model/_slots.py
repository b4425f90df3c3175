"""Five-minute slots, in which all metering is done. A slot is named by its number since 1970."""

from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

SLOT = timedelta(minutes=5)
SLOT_SECONDS = 300
SLOTS_PER_HOUR = 12
SLOTS_PER_DAY = 288


def slot_of(moment: datetime) -> int:
    """The slot that holds `moment`."""
    return int(moment.timestamp() // SLOT_SECONDS)


def slot_from(moment: datetime) -> int:
    """The first slot that starts at or after `moment`."""
    return -int(-moment.timestamp() // SLOT_SECONDS)


def start_of(slot: int) -> datetime:
    return datetime.fromtimestamp(slot * SLOT_SECONDS, UTC)
