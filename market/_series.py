"""A site's load as energy per interval, on a regular grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

HOUR = timedelta(hours=1)
MAX_INTERVALS = 20_000_000  # 38 years of minutes: beyond this, a stamp is wrong
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def instant(unix_seconds: int) -> datetime:
    return _EPOCH + timedelta(seconds=int(unix_seconds))


def in_utc(moment: datetime) -> datetime:
    if moment.utcoffset() is None:
        raise ValueError(f"{moment} has no time zone: pass an aware datetime")
    return moment.astimezone(UTC)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class MeterSeries:
    """Energy in consecutive, half-open intervals. `kwh[i]` covers `start + i * interval` onwards.

    A missing interval is NaN. `tz` is the site's clock, which decides what "14:00" and "a day" mean.
    Raises ValueError for a naive start, an infinite value, or an interval that is not whole seconds.
    """

    start: datetime
    interval: timedelta
    kwh: Floats
    tz: tzinfo = UTC

    def __post_init__(self) -> None:
        if self.interval <= timedelta(0) or self.interval.microseconds:
            raise ValueError(f"the interval must be a positive whole number of seconds, not {self.interval}")
        kwh = np.array(self.kwh, dtype=np.float64)
        if kwh.ndim != 1 or np.isinf(kwh).any():
            raise ValueError("kwh must be a flat list of finite numbers, with NaN for gaps")
        kwh.flags.writeable = False
        object.__setattr__(self, "kwh", kwh)
        object.__setattr__(self, "start", in_utc(self.start))

    @classmethod
    def from_readings(
        cls,
        readings: Iterable[tuple[datetime, float | None]],
        *,
        interval: timedelta,
        tz: tzinfo = UTC,
        unit: Literal["kWh", "kW"] = "kWh",
    ) -> Self:
        """Build a series from (start of interval, value) pairs in any order.

        Of two readings for one interval the later in `readings` holds, so corrections go last.
        Raises ValueError if there are none, or one is naive or off the grid.
        """
        if unit not in ("kWh", "kW"):
            raise ValueError(f"unit must be 'kWh' or 'kW', not {unit!r}")
        values = {in_utc(start): value for start, value in readings}
        if not values:
            raise ValueError("there are no readings")
        first = min(values)
        count = (max(values) - first) // interval + 1
        if count > MAX_INTERVALS:
            raise ValueError(f"the readings run from {first} to {max(values)}: one of these must be wrong")
        kwh = np.full(count, np.nan)
        for start, value in values.items():
            index, rest = divmod(start - first, interval)
            if rest:
                raise ValueError(
                    f"the reading at {start} is off the grid of {interval} that starts at {first}"
                )
            kwh[index] = np.nan if value is None else value
        return cls(start=first, interval=interval, kwh=kwh * (interval / HOUR if unit == "kW" else 1), tz=tz)

    def __len__(self) -> int:
        return len(self.kwh)

    @property
    def end(self) -> datetime:
        """The end of the last interval, in UTC."""
        return self.start + len(self) * self.interval

    @property
    def kw(self) -> Floats:
        """Mean power in each interval."""
        return self.kwh * (HOUR / self.interval)

    @property
    def readings(self) -> int:
        """The number of intervals that have a value."""
        return int(np.count_nonzero(~np.isnan(self.kwh)))

    @property
    def total_kwh(self) -> float:
        """The energy of all intervals that have a value."""
        return float(np.nansum(self.kwh))

    @property
    def peak_kw(self) -> float:
        """The highest mean power of an interval, or NaN if none has a value."""
        return float(np.nanmax(self.kw)) if self.readings else float("nan")

    def time_at(self, index: int) -> datetime:
        """The start of an interval, on the site's clock."""
        return (self.start + int(index) * self.interval).astimezone(self.tz)

    def local_starts(self) -> NDArray[np.datetime64]:
        """What the site's clock shows at the start of each interval."""
        unix = int(self.start.timestamp()) + np.arange(len(self)) * int(self.interval.total_seconds())
        quarters, position = np.unique(unix // 900, return_inverse=True)  # clocks change on a quarter hour
        offsets = [instant(quarter * 900).astimezone(self.tz).utcoffset() for quarter in quarters.tolist()]
        seconds = np.array(offsets, dtype="timedelta64[s]")[position]
        local: NDArray[np.datetime64] = unix.astype("datetime64[s]") + seconds
        return local

    def gaps(self) -> list[tuple[datetime, datetime]]:
        """The start and end of each run of missing intervals, on the site's clock."""
        return [(self.time_at(first), self.time_at(stop)) for first, stop in self._missing_runs()]

    def between(self, start: datetime, end: datetime) -> Self:
        """The intervals from `start` up to `end`. Those beyond the data are missing.

        Raises ValueError if either time is naive or falls inside an interval.
        """
        first, stop = self._index(start), self._index(end)
        if not 0 <= stop - first <= MAX_INTERVALS:
            raise ValueError(f"{start} to {end} is not a usable span")
        return replace(self, start=start, kwh=self._take(np.arange(first, stop, dtype=np.int64)))

    def energy_kwh(self, start: datetime, end: datetime) -> float | None:
        """The energy used from `start` up to `end`, or None if any of it is missing.

        Raises ValueError as `between` does.
        """
        total = float(self.between(start, end).kwh.sum())
        return None if np.isnan(total) else total

    def resample(self, interval: timedelta) -> Self:
        """Sum into longer intervals, aligned to the site's clock. One with a missing part is missing.

        Raises ValueError unless `interval` is a multiple of the series' own.
        """
        factor, rest = divmod(interval, self.interval)
        if rest or factor < 1:
            raise ValueError(f"cannot make intervals of {interval} from readings of {self.interval}")
        local = self.time_at(0)
        lead = (local.replace(tzinfo=UTC) - _EPOCH) % interval
        count = -((self.start - lead - self.end) // interval)
        whole = self.between(self.start - lead, self.start - lead + count * interval)
        return replace(whole, interval=interval, kwh=whole.kwh.reshape(count, factor).sum(axis=1))

    def fill_gaps(self, longest: timedelta) -> Self:
        """Draw a straight line across each inner gap of at most `longest`. Nothing else ever fills a gap."""
        kwh = self.kwh.copy()
        for first, stop in self._missing_runs():
            if first > 0 and stop < len(kwh) and (stop - first) * self.interval <= longest:
                kwh[first - 1 : stop + 1] = np.linspace(kwh[first - 1], kwh[stop], stop - first + 2)
        return replace(self, kwh=kwh)

    def _missing_runs(self) -> list[list[int]]:
        edges = np.flatnonzero(np.diff(np.isnan(self.kwh), prepend=False, append=False))
        runs: list[list[int]] = edges.reshape(-1, 2).tolist()
        return runs

    def _index(self, moment: datetime) -> int:
        index, rest = divmod(in_utc(moment) - self.start, self.interval)
        if rest:
            raise ValueError(off_grid(self, moment))
        return index

    def _take(self, indexes: Ints) -> Floats:
        if not len(self):
            return np.full(indexes.shape, np.nan)
        taken = self.kwh.take(indexes, mode="clip")
        taken[indexes.view(np.uint64) >= len(self)] = np.nan  # as unsigned, a negative index is large
        return taken


def off_grid(series: MeterSeries, moment: datetime) -> str:
    return (
        f"{moment.astimezone(series.tz):%H:%M} falls inside a reading: the meter's intervals last "
        f"{series.interval.total_seconds() / 60:g} minutes, and one starts at {series.time_at(0):%H:%M:%S}"
    )


def energy_table(series: MeterSeries, starts: Ints, seconds: Sequence[int]) -> Floats:
    """Energy in many periods at once: `starts` is days by periods in Unix time, `seconds` their lengths."""
    step, origin = int(series.interval.total_seconds()), int(series.start.timestamp())
    first, rest = np.divmod(starts - origin, step)
    if np.count_nonzero(rest) or any(length % step for length in seconds):
        edges = np.append(starts, starts + seconds)
        raise ValueError(off_grid(series, instant(edges[(edges - origin) % step != 0][0])))
    within = np.arange(max(seconds) // step)[:, None, None]
    parts = series._take(first + within)
    if min(seconds) < max(seconds):
        parts = np.where(within * step < seconds, parts, 0)
    # Rounding keeps equal loads equal, so that float noise never decides a tie.
    table: Floats = parts.sum(axis=0).round(9)
    return table
