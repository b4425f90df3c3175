"""Baseline methods: which reference days count, and by how much."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal, Protocol

import numpy as np

from ._adjustment import SameDayAdjustment
from ._plugins import blaming_rule, find_rule
from ._presets import Sources, Strict, build, preset_names, read_preset
from ._series import Bools, Floats, Ints


class BaselineMethod(Protocol):
    """What `baseline` and `rrmse` need from a method. The baseline is the weighted sum of past loads."""

    @property
    def name(self) -> str:
        """What results call the method."""

    @property
    def look_back(self) -> int:
        """How many eligible days to offer `weigh`."""

    def weigh(self, kwh: Floats, days: Sequence[date]) -> Floats:
        """Give each load a weight, or 0 to leave it out.

        `kwh` has a row for each of `days`, latest first, and a column for each period of the event.
        A load that must not be used is NaN.
        """


@dataclass(frozen=True, slots=True, kw_only=True)
class LowUsage(Strict):
    """Leave out a working day whose mean over the event's hours is under `below` times a level.

    The level is the "mean" of the days taken, and with `replace` an earlier day takes a low one's place. Or
    it is the "running-mean" of the days taken so far, which starts from the highest of those hours in the
    last `seed_days` days. Raises ValueError for a figure out of range.
    """

    below: float = 0.25
    against: Literal["mean", "running-mean"] = "mean"
    replace: bool = False
    seed_days: int = 30

    def __post_init__(self) -> None:
        if not (0 < self.below < 1 and 1 <= self.seed_days <= 366):
            raise ValueError("below must lie between 0 and 1, and seed_days from 1 to 366")


@dataclass(frozen=True, slots=True, kw_only=True)
class OtherDays(Strict):
    """For an event on a weekend or holiday: keep the `keep` highest of the latest `of` like days.

    Like days are "all" weekends and holidays. With "same-weekday" they are the ordinary days of the event's
    weekday, and Sundays for a holiday. With "sundays-with-holidays", Saturdays stand apart from those two.
    """

    keep: int
    of: int
    like: Literal["all", "same-weekday", "sundays-with-holidays"] = "all"
    min_days: int = 1
    look_back: int = 0


@dataclass(frozen=True, slots=True, kw_only=True)
class DirectMeasure(Strict):
    """A method with no reference days.

    Under "firm-level" the reduction is a contracted reference demand less the load. Under "metered-output"
    it is what a battery's or a generator's own meter reads.
    """

    name: str
    measure: Literal["firm-level", "metered-output"]
    sources: Sources | None = None

    @property
    def look_back(self) -> int:
        """No earlier day is read."""
        return 0

    def weigh(self, kwh: Floats, days: Sequence[date]) -> Floats:
        """No earlier load has any weight."""
        return np.zeros_like(kwh)


@dataclass(frozen=True, slots=True, kw_only=True)
class XOfY(Strict):
    """Take the latest `of` eligible days, drop the `drop_highest` highest, and keep the next `keep`.

    Days are ranked for each period (`rank="hour"`) or once, by their load over the event (`"day"`).
    `weights` run from the latest kept day. Days are sought among the latest `look_back` eligible days
    (twice `of` by default), and no further back than `look_back_calendar_days`.

    The `skip_days` calendar days before a working day's event are passed over. With fewer than `min_days`
    days there is no baseline. `adjustment`, `period_minutes` and `entry_limit` (a fraction) are the defaults
    of `baseline` and `rrmse` for this method. Raises ValueError if the numbers do not fit together.
    """

    keep: int
    of: int
    drop_highest: int = 0
    weights: tuple[float, ...] | None = None
    rank: Literal["hour", "day"] = "hour"
    look_back: int = 0
    look_back_calendar_days: int | None = None
    name: str = ""
    skip_days: int = 0
    min_days: int = 1
    low_usage: LowUsage | None = None
    other_days: OtherDays | None = None
    adjustment: SameDayAdjustment | None = None
    period_minutes: int = 60
    entry_limit: float = 0.3
    sources: Sources | None = None

    def __post_init__(self) -> None:
        if not (
            self.keep >= 1 and self.drop_highest >= 0 and self.keep + self.drop_highest <= self.of <= 250
        ):
            raise ValueError(
                f"cannot keep {self.keep} of {self.of} days after dropping the {self.drop_highest} highest"
            )
        if self.weights is not None and (
            len(self.weights) != self.keep or min(self.weights) <= 0 or abs(sum(self.weights) - 1) > 1e-9
        ):
            raise ValueError(f"weights must be {self.keep} positive numbers that add up to 1")
        if self.rank not in ("hour", "day"):
            raise ValueError(f"rank must be 'hour' or 'day', not {self.rank!r}")
        object.__setattr__(self, "look_back", self.look_back or 2 * self.of)
        object.__setattr__(self, "name", self.name or f"{self.keep}-of-{self.of}")
        if not self.of <= self.look_back <= 1000:
            raise ValueError(f"look_back must be from {self.of} to 1000 days, not {self.look_back}")
        if not (0 <= self.skip_days <= 366 and 1 <= self.min_days <= self.of):
            raise ValueError(f"skip_days must be from 0 to 366, and min_days from 1 to {self.of}")
        if self.look_back_calendar_days is not None and not 0 <= self.look_back_calendar_days <= 10_000:
            raise ValueError("look_back_calendar_days must be from 0 to 10,000")
        if self.period_minutes < 1 or 60 % self.period_minutes or not self.entry_limit > 0:
            raise ValueError("period_minutes must divide an hour, and entry_limit be above 0")
        if self.other_days:
            method_for_other_days(self)  # its numbers are checked here, and not at the first weekend

    def weigh(self, kwh: Floats, days: Sequence[date]) -> Floats:
        """Rank the days as `BaselineMethod.weigh` asks. `baseline` chooses and screens them before."""
        return weigh_many(self, kwh.T).T


def method_for_other_days(method: XOfY) -> XOfY:
    """The ranking that holds for an event on a weekend or holiday."""
    if (other := method.other_days) is None:
        return method
    return XOfY(
        name=method.name,
        keep=other.keep,
        of=other.of,
        rank=method.rank,
        min_days=other.min_days,
        look_back=other.look_back,
    )


def rank_days(method: XOfY, kwh: Floats) -> tuple[Bools, Ints]:
    """Which loads are reference days, and whether each is too high (1), too low (-1) or kept (0).

    The last two axes of `kwh` are periods and days, latest first.
    """
    if method.rank == "day":
        kwh = np.broadcast_to(kwh.sum(axis=-2, keepdims=True).round(9), kwh.shape)
    present = ~np.isnan(kwh)
    if kwh.shape[-1] == method.of and present.all():  # the usual case, and half the work
        rank = (-kwh).argsort(axis=-1, kind="stable").argsort(axis=-1)
        order = np.repeat(
            [1, 0, -1], [method.drop_highest, method.keep, method.of - method.keep - method.drop_highest]
        )
        return present, order[rank]
    reference = present & (present.cumsum(axis=-1) <= method.of)
    # The sort is stable, so of two equal loads the later day ranks higher.
    rank = np.where(reference, -kwh, np.inf).argsort(axis=-1, kind="stable").argsort(axis=-1)
    spare = np.maximum(reference.sum(axis=-1, keepdims=True) - method.keep, 0)
    high = spare * method.drop_highest // max(method.of - method.keep, 1)  # when short, a low day goes first
    return reference, (rank < high).astype(np.int64) - (rank >= high + method.keep)


def weigh_many(method: XOfY, kwh: Floats) -> Floats:
    return weights_of(method, *rank_days(method, kwh))


def weights_of(method: XOfY, reference: Bools, placing: Ints) -> Floats:
    kept = reference & (placing == 0)
    weights = kept * (np.array(method.weights)[kept.cumsum(axis=-1) - 1] if method.weights else 1.0)
    total = weights.sum(axis=-1, keepdims=True)
    shares: Floats = weights / np.where(total > 0, total, 1)
    return shares


def load_method(source: str | os.PathLike[str] | Mapping[str, Any]) -> BaselineMethod:
    """A preset, a TOML file, a table from `to_table`, a registered method, or a name such as `10-in-10`.

    Other such names are `high-5-of-10`, `mid-6-of-8` and `low-4-of-5`. The result is an `XOfY`, a
    `DirectMeasure` or the registered object. Raises ValueError for an unknown name, or a wrong key or value.
    """
    if isinstance(source, str) and (
        named := _method_by_name(source.lower()) or find_rule("baseline", source)
    ):
        return named
    try:
        table = read_preset("baseline", source)
    except ValueError as error:
        if isinstance(source, Mapping) or os.path.isfile(source):
            raise
        raise ValueError(f"{error}, nor a name such as high-5-of-10 or 10-in-10") from None
    return _build_method(table, source)


def _build_method(table: dict[str, Any], source: object) -> BaselineMethod:
    if table.keys() == {"rule"}:
        registered: BaselineMethod | None = find_rule("baseline", str(table["rule"]))
        if registered is None:
            raise ValueError(f"no baseline rule is registered or installed as {table['rule']!r}")
        return registered
    return build(DirectMeasure, table, source) if "measure" in table else build(XOfY, table, source)


@functools.lru_cache(maxsize=256)
def _method_by_name(name: str) -> BaselineMethod | None:
    if name in preset_names("baseline"):
        return _build_method(read_preset("baseline", name), name)
    match = re.fullmatch(r"(?:(high|max|mid|low)-)?(\d{1,3})-(?:of-|in-)?(\d{1,3})", name)
    if not match:
        return None
    kind, keep, of = match[1], int(match[2]), int(match[3])
    if kind is None and keep != of:
        raise ValueError(
            f"{name} does not say which days to keep: write high-{name}, mid-{name} or low-{name}"
        )
    spare = max(of - keep, 0)
    return XOfY(name=name, keep=keep, of=of, drop_highest={"mid": spare // 2, "low": spare}.get(kind, 0))


def as_method(method: str | BaselineMethod) -> BaselineMethod:
    return load_method(method) if isinstance(method, str) else method


def checked_weights(method: BaselineMethod, kwh: Floats, days: Sequence[date]) -> Floats:
    """A method's weights. A user's own must not reach for a load that is ruled out."""
    with blaming_rule("baseline", method.name):
        weights = np.asarray(method.weigh(kwh.copy(), days), dtype=np.float64)
    if weights.shape != kwh.shape or not np.isfinite(weights).all() or weights[np.isnan(kwh)].any():
        raise ValueError(
            f"the method {method.name} must return finite weights of shape {kwh.shape}, "
            "with 0 wherever the load is NaN"
        )
    return weights
