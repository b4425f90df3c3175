"""Baseline methods: which reference days count, and by how much."""

import functools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal, Protocol

import numpy as np

from ._presets import Strict, build, preset_names, read_preset
from ._series import Bools, Floats, Ints


class BaselineMethod(Protocol):
    """What `baseline` and `rrmse` need from a method. The baseline is the weighted sum of past loads."""

    @property
    def name(self) -> str: ...

    @property
    def look_back(self) -> int:
        """How many eligible days to offer `weigh`."""

    def weigh(self, kwh: Floats, days: Sequence[date]) -> Floats:
        """Give each load a weight, or 0 to leave it out.

        `kwh` has a row for each of `days`, latest first, and a column for each period of the event.
        A load that must not be used is NaN.
        """


@dataclass(frozen=True, slots=True, kw_only=True)
class XOfY(Strict):
    """Take the latest `of` eligible days, drop the `drop_highest` highest, and keep the next `keep`.

    Days are ranked for each period (`rank="hour"`) or once, by their load over the event (`"day"`).
    `weights` run from the latest kept day. Days are sought among the latest `look_back` eligible days
    (twice `of` by default), and no further back than `look_back_calendar_days`.
    """

    keep: int
    of: int
    drop_highest: int = 0
    weights: tuple[float, ...] | None = None
    rank: Literal["hour", "day"] = "hour"
    look_back: int = 0
    look_back_calendar_days: int | None = None
    name: str = ""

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

    def weigh(self, kwh: Floats, days: Sequence[date]) -> Floats:
        return weigh_many(self, kwh.T).T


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


def load_method(source: str | os.PathLike[str]) -> XOfY:
    """A preset, a TOML file, or a name such as `high-5-of-10`, `mid-6-of-8`, `low-4-of-5` or `10-in-10`."""
    if isinstance(source, str) and (named := _method_by_name(source.lower())):
        return named
    try:
        table = read_preset("baseline", source)
    except ValueError as error:
        if os.path.isfile(source):
            raise
        raise ValueError(f"{error}, nor a name such as high-5-of-10 or 10-in-10") from None
    return build(XOfY, table, source)


@functools.lru_cache(maxsize=256)
def _method_by_name(name: str) -> XOfY | None:
    if name in preset_names("baseline"):
        return build(XOfY, read_preset("baseline", name), name)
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
    weights = np.asarray(method.weigh(kwh.copy(), days), dtype=np.float64)
    if weights.shape != kwh.shape or not np.isfinite(weights).all() or weights[np.isnan(kwh)].any():
        raise ValueError(
            f"the method {method.name} must return finite weights of shape {kwh.shape}, "
            "with 0 wherever the load is NaN"
        )
    return weights
