"""What time it is, on a device whose wall clock may be wrong and may step. No I/O: times are passed in.

There are three witnesses. The monotonic clock is never wrong about how long something took, so it shows each
step of the wall clock. The VTN's replies carry its time, which is the one that events and payments go by. The
state file tells the latest time that an earlier run was sure of.

From the start, and from each step, the time is *unconfirmed* until the VTN next answers. Meanwhile events go
by the wall clock, since most steps are a time server's corrections. Readings stay on one unbroken time line
and are held back, so that a single shift re-dates them all once the time is confirmed.
"""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

_TOLERANCE = timedelta(seconds=30)
_EARLIEST_PLAUSIBLE = datetime(2002, 1, 1, tzinfo=UTC)  # a clock with no battery starts at 1970 or 2000
_LONGEST_DOUBT_S = 3 * 86_400  # the earlier run's clock may have been the wrong one
_ZERO = timedelta(0)


class Now(NamedTuple):
    """One moment on two clocks. `monotonic` is in seconds from an arbitrary origin."""

    time: datetime
    monotonic: float


class TimeKeeper:
    """Keeps the corrections to add to the wall clock: one for events, and one for readings."""

    def __init__(self, wall: Now, last_known: datetime | None) -> None:
        self.correction = self.reading_correction = _ZERO
        self.is_confirmed = False
        self._was_confirmed = False
        self._origin = _origin_of(wall)
        self._vtn_offset: timedelta | None = None
        is_behind = last_known is not None and last_known - wall.time > _TOLERANCE
        self._doubted_until = wall.monotonic + _LONGEST_DOUBT_S if is_behind else None

    def detect_step(self, wall: Now) -> timedelta | None:
        """Return how far the wall clock has stepped since the last call, if it has."""
        origin = _origin_of(wall)
        step, self._origin = origin - self._origin, origin
        if abs(step) <= _TOLERANCE:
            return None
        self.reading_correction -= step
        self.correction = self.correction - step if wall.time < _EARLIEST_PLAUSIBLE else _ZERO
        self.is_confirmed, self._vtn_offset, self._doubted_until = False, None, None
        return step

    def is_doubtful(self, wall: Now) -> bool:
        """Whether the time is known to be wrong, with nothing to say what is right."""
        if self._doubted_until is not None and wall.monotonic < self._doubted_until:
            return True
        return self._vtn_offset is None and wall.time + self.correction < _EARLIEST_PLAUSIBLE

    def confirm(self, wall: Now, vtn_time: datetime | None) -> timedelta | None:
        """Take a reply of the VTN. If that settles the time, return the shift that re-dates held readings."""
        if vtn_time is not None and vtn_time >= _EARLIEST_PLAUSIBLE:
            self._compare(timedelta(seconds=round((vtn_time - wall.time).total_seconds())))
        if self.is_doubtful(wall):
            return None
        shift, was_held = self.correction - self.reading_correction, not self.is_confirmed
        self.reading_correction = self.correction
        self.is_confirmed = self._was_confirmed = True
        return (shift if abs(shift) > _TOLERANCE else _ZERO) if was_held else None

    def _compare(self, offset: timedelta) -> None:
        agrees = abs(offset) <= _TOLERANCE
        if not agrees and self._vtn_offset is not None and abs(offset - self._vtn_offset) > _TOLERANCE:
            return  # our clock has not stepped, so it is the VTN's that has
        self._vtn_offset, self._doubted_until = offset, None
        if abs(offset) <= _TOLERANCE / 2:
            self.correction = _ZERO
        elif abs(offset - self.correction) > _TOLERANCE:
            self.correction = offset

    def likely_shift(self, wall: Now) -> timedelta | None:
        """Return the best shift for held readings, should this run never reach the VTN; None if unknown."""
        if self._was_confirmed:
            return _ZERO
        return None if self.is_doubtful(wall) else self.correction - self.reading_correction


def _origin_of(wall: Now) -> datetime:
    return wall.time - timedelta(seconds=wall.monotonic)
