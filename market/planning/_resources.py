"""Demand-response resources, and the limits on dispatching them."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from .._reader import read_list


@dataclass(frozen=True, slots=True)
class Window:
    """The whole hours of the local clock from `first` up to `end`. It may run past midnight.

    Raises ValueError if the hours are no span of a day.
    """

    first: int
    end: int

    def __post_init__(self) -> None:
        if not (0 <= self.first < 24 and 0 < self.end <= 24) or self.first == self.end:
            raise ValueError(f"{self} is not a span of the day; the whole day is 00:00-24:00")

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read "09:00-20:00" or "9-20". Raises ValueError for any other form."""
        match = re.fullmatch(r"\s*(\d\d?)(?::00)?\s*[-–]\s*(\d\d?)(?::00)?\s*", text)
        if match is None:
            raise ValueError(f"{text!r} is not a span of whole hours, such as 09:00-20:00")
        return cls(int(match[1]), int(match[2]) or 24)

    @property
    def hours(self) -> frozenset[int]:
        """The hours of the day in the window, from 0 to 23."""
        end = self.end if self.end > self.first else self.end + 24
        return frozenset(hour % 24 for hour in range(self.first, end))

    def __str__(self) -> str:
        return f"{self.first:02}:00-{self.end:02}:00"


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """When and how long a resource may be dispatched, in whole hours. The defaults are Korea's rules.

    Raises ValueError for a negative or fractional limit, or durations out of order.
    """

    max_hours: int = 60
    """In the year."""
    window: Window = Window(9, 20)
    lunch: Window | None = Window(12, 13)
    """Left out of the window."""
    every_day: bool = False
    """Also on weekends and holidays."""
    min_duration: int = 1
    max_duration: int = 4
    max_per_day: int = 2
    """Events, which count on the day that they start and are at least an hour apart."""

    def __post_init__(self) -> None:
        for name, least in (("max_hours", 0), ("max_per_day", 0), ("min_duration", 1), ("max_duration", 1)):
            value = getattr(self, name)
            if not isinstance(value, int) or value < least:
                raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
        if self.min_duration > self.max_duration:
            raise ValueError(f"min_duration, {self.min_duration}, is above max_duration, {self.max_duration}")


@dataclass(frozen=True, slots=True, kw_only=True)
class Resource:
    """A load that sheds all of `capacity_mw` while it is dispatched.

    Raises ValueError for an empty name, or a capacity that is not above 0.
    """

    name: str
    capacity_mw: float
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        if not self.name or not self.name.isprintable():
            raise ValueError(f"a resource's name must be printable text, not {self.name!r}")
        if not 0 < self.capacity_mw < math.inf:
            raise ValueError(f"capacity_mw must be above 0, not {self.capacity_mw}")


def equal_resources(count: int, *, total_mw: float, limits: Limits | None = None) -> list[Resource]:
    """`count` resources named dr-1, dr-2 and so on, which share `total_mw` equally.

    Raises ValueError unless both are above 0.
    """
    if count < 1:
        raise ValueError(f"there must be at least one resource, not {count}")
    return [
        Resource(name=f"dr-{number}", capacity_mw=total_mw / count, limits=limits or Limits())
        for number in range(1, count + 1)
    ]


_WHOLE_NUMBERS = ("max_hours", "min_duration", "max_duration", "max_per_day")
_COLUMNS = ("name", "capacity_mw", "capacity_kw", "window", *_WHOLE_NUMBERS)


def read_resources(path: str | os.PathLike[str], *, limits: Limits | None = None) -> list[Resource]:
    """Read a list with the columns `name` and `capacity_mw` (or `capacity_kw`), as `read_list` does.

    The columns `window`, `max_hours`, `min_duration`, `max_duration` and `max_per_day` override `limits`
    where they are filled in. Raises ValueError or OSError.
    """
    numbers = ("capacity_mw", "capacity_kw", *_WHOLE_NUMBERS)
    try:
        found = read_list(Path(path).read_bytes(), columns=_COLUMNS, required=["name"], numbers=numbers)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if ("capacity_mw" in found.columns) == ("capacity_kw" in found.columns):
        unknown = "".join(f"; {name!r} is not known" for name in found.ignored_columns)
        raise ValueError(f"{path} needs the column name, and either capacity_mw or capacity_kw{unknown}")
    resources: dict[str, Resource] = {}
    faults = dict(found.faults)
    for line, cells in found.rows.items():
        try:
            resource = _parse_resource(cells, found.columns, limits or Limits())
            if resources.setdefault(resource.name, resource) is not resource:
                raise ValueError(f"the name {resource.name} is used twice")
        except ValueError as error:
            faults[line] = str(error)
    if faults:
        raise ValueError(f"{path}, line {min(faults)}: {faults[min(faults)]}")
    if not resources:
        raise ValueError(f"{path} has no resources: it needs a header (name,capacity_mw) and a row for each")
    return list(resources.values())


def _parse_resource(cells: Mapping[str, str], header: Sequence[str], limits: Limits) -> Resource:
    column, per_mw = ("capacity_mw", 1) if "capacity_mw" in header else ("capacity_kw", 1000)
    try:
        capacity_mw = float(cells.get(column, "")) / per_mw
    except ValueError:
        raise ValueError(f"{column} is {cells.get(column, '')!r}, which is not a number") from None
    numbers = {name: cells[name] for name in _WHOLE_NUMBERS if cells.get(name)}
    for name, text in numbers.items():
        if not text.isdecimal():
            raise ValueError(f"{name} is {text!r}, which is not a whole number")
    own: dict[str, Any] = {name: int(text) for name, text in numbers.items()}
    if cells.get("window"):
        own["window"] = Window.parse(cells["window"])
    return Resource(name=cells.get("name", ""), capacity_mw=capacity_mw, limits=replace(limits, **own))
