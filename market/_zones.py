"""Time zones by name or offset, and clocks that only a meter file describes."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError


def zone(name: str | tzinfo) -> tzinfo:
    """A zone from its IANA name, or a fixed offset such as +09:00 or UTC-5."""
    if isinstance(name, tzinfo):
        return name
    if name.upper() in ("UTC", "Z", "GMT"):
        return UTC
    if match := re.fullmatch(r"(?:UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?", name, re.IGNORECASE):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"no time zone is called {name!r}: use a name such as Asia/Seoul, or an offset such as +09:00"
        ) from None


class FileClock(tzinfo):
    """A clock with no IANA name: `offsets[i + 1]` seconds ahead of UTC from the Unix time `changes[i]` on."""

    def __init__(self, name: str = "", changes: Sequence[int] = (), offsets: Sequence[int] = (0,)) -> None:
        self._name, self._changes, self._offsets = name, list(changes), list(offsets)
        # A wall time in a skipped or repeated hour takes the old offset, or with fold=1 the new (PEP 495).
        self._wall_changes = [
            [change + pick(offsets[i], offsets[i + 1]) for i, change in enumerate(changes)]
            for pick in (max, min)
        ]

    def utcoffset(self, dt: datetime | None) -> timedelta | None:
        if dt is None:
            return None
        wall = dt.replace(tzinfo=UTC).timestamp()
        return timedelta(seconds=self._offsets[bisect_right(self._wall_changes[dt.fold], wall)])

    def fromutc(self, dt: datetime) -> datetime:
        offset = timedelta(
            seconds=self._offsets[bisect_right(self._changes, dt.replace(tzinfo=UTC).timestamp())]
        )
        return (dt + offset).replace(fold=int(self.utcoffset(dt + offset) != offset))

    def dst(self, dt: datetime | None) -> None:
        return None

    def tzname(self, dt: datetime | None) -> str:
        return self._name

    def __repr__(self) -> str:
        return self._name
