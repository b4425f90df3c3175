"""Turns a meter's running total into the amount of each period, through the faults that registers have.

One odd total cannot be told from a real change, so it is only noted as *suspect*, and the next total decides:

    the next total follows from       it was                   the periods since the last good total get
    the last good total               a drop-out or a spike    the difference, spread, of uncertain quality
    the suspect one, at a like pace   a real surge             their own amounts
    the suspect one, otherwise        a new meter, or a reset  a bad reading, and then their own amounts
    the last good total but one       the last that was odd    the difference, spread, of uncertain quality

A total that passes a power of ten or of two and starts again, at its usual pace, has rolled over.
No I/O and no clock. Times are in microseconds.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ...schemas import Quality, ReadingType, Unit
from ._points import Point
from ._records import Record

_HOUR = 3_600_000_000
_LONGEST_SPREAD = 24 * _HOUR
_SURGE = 100  # times the largest recent amount
_ROLLOVER_PACE = 3  # likewise
_NEVER_SUSPECT_KW = 250  # an idle site may switch on this much
_PEAK_HALF_LIFE = 7 * 24 * _HOUR
_MODULI = sorted(
    [10.0**digits for digits in range(3, 13)]
    + [2**bits / 10**decimals for bits in (16, 24, 31, 32) for decimals in range(5) if 2**bits > 10**decimals]
)


class Total(NamedTuple):
    time: int
    value: float


class Amount(NamedTuple):
    """The use in the period from `start`. `value` is None where it is not known."""

    start: int
    value: float | None
    quality: str | None


@dataclass(slots=True)
class Register:
    """What is remembered of one cumulative point between its readings."""

    point: Point
    good: Total | None = None
    earlier: Total | None = None
    """The good total before `good`."""
    suspect: Total | None = None
    peak: float | None = None
    """The largest amount of one period, fading with time."""

    @staticmethod
    def from_record(point: Point, record: Record | None) -> "Register":
        if record is None:
            return Register(point)
        earlier, suspect = (each and Total(*each) for each in (record.get("earlier"), record.get("suspect")))
        return Register(point, Total(record["time"], record["total"]), earlier, suspect, record.get("peak"))

    def to_record(self) -> Record:
        assert self.good is not None
        known = {"earlier": self.earlier, "suspect": self.suspect, "peak": self.peak}
        return {"time": self.good.time, "total": self.good.value} | {k: v for k, v in known.items() if v}

    def take(self, total: Total, quality: str | None) -> list[Amount]:
        """Take the total at the start of a period, and return the amounts that it settles or corrects."""
        good, suspect, earlier = self.good, self.suspect, self.earlier
        if good is None or total.time < good.time:
            self.good, self.earlier, self.suspect = total, None, None
            return []
        if total.time in (good.time, suspect and suspect.time):
            return []
        if (amount := self._amount_between(good, total)) is not None:
            return self._accept(good, total, amount, quality)
        if earlier and (amount := self._amount_between(earlier, total)) is not None and total.value:
            return self._accept(earlier, total, amount, quality)
        if suspect and (settled := self._continue_from(good, suspect, total, quality)):
            return settled
        self.suspect = total
        unknown = [suspect] if suspect else []
        if total.value < good.value:  # a rise may yet prove real, so its period is left open for now
            unknown.append(total)
        return [Amount(each.time - self.point.every, None, None) for each in unknown]

    def _continue_from(self, good: Total, suspect: Total, total: Total, quality: str | None) -> list[Amount]:
        """Return the amounts if the register goes on from its suspect total, and else none."""
        jump, amount = suspect.value - good.value, total.value - suspect.value
        pace = abs(amount) / self._periods(suspect, total)
        is_surge = jump * amount > 0 and abs(jump) / self._periods(good, suspect) <= _SURGE * pace
        if is_surge and (jump > 0 or self._is_net):
            return self._accept(good, suspect, jump, quality) + self._accept(suspect, total, amount, quality)
        # A register that is stuck at zero, or at all ones, stands still. A new meter counts.
        is_usual = self.peak is None or self._amount_between(suspect, total) is not None
        if is_usual and (amount > 0 or (amount < 0 and self._is_net)):
            settled = self._accept(suspect, total, amount, quality)
            self.earlier = good  # in case the old total comes back
            return [Amount(suspect.time - self.point.every, None, None), *settled]
        return []

    def _amount_between(self, before: Total, after: Total) -> float | None:
        """Return the use between two totals, or None if the later cannot follow from the earlier."""
        periods, amount = self._periods(before, after), after.value - before.value
        if after.value == 0 and abs(amount) > _ROLLOVER_PACE * (self.peak or 0) * periods:
            return None  # zero is what a register says when it cannot be read
        usual = max(_SURGE * (self.peak or 0), self._never_suspect) * periods
        if (amount >= 0 or self._is_net) and abs(amount) <= usual:
            return amount
        most = _ROLLOVER_PACE * self.peak * periods if self.peak else min(usual, before.value / 100)
        modulus = next((each for each in _MODULI if each > before.value), None)
        if amount < 0 and after.value > 0 and modulus and amount + modulus <= min(most, modulus / 2):
            return amount + modulus
        return None

    def _accept(self, before: Total, after: Total, amount: float, quality: str | None) -> list[Amount]:
        every, span = self.point.every, after.time - before.time
        share = round(amount, 9) / self._periods(before, after)
        self.peak = max(abs(share), (self.peak or 0) * 0.5 ** (span / _PEAK_HALF_LIFE))
        self.good, self.earlier, self.suspect = after, before, None
        if span > max(_LONGEST_SPREAD, every):
            return []
        if span > every:  # the total is known, but not how it was spread over the gap
            quality = Quality.UNCERTAIN
        return [Amount(start, share, quality) for start in range(before.time, after.time, every)]

    def _periods(self, before: Total, after: Total) -> int:
        return max(-((before.time - after.time) // self.point.every), 1)

    @property
    def _is_net(self) -> bool:
        return self.point.description.reading_type == ReadingType.NET

    @property
    def _never_suspect(self) -> float:
        unit, kwh = self.point.description.unit, _NEVER_SUSPECT_KW * self.point.every / _HOUR
        try:
            return Unit.KWH.convert(kwh, unit) if unit else kwh
        except ValueError:  # pulses, therms or reactive energy, of which the number has to do
            return kwh
