"""One resource's possible schedules, as the paths through a network.

A node is an hour at which an event may start, with the number of events so far that day. An arc waits for the
next such hour, or holds an event and the hour of rest after it:

    (10:00, 0) --wait--> (11:00, 0) --wait--> (13:00, 0) ...
         \\--event of 2 hours--------------->  (13:00, 1) --event of 4 hours--> (next morning, 0)

Every path obeys the window, the event length and the events a day, so N like resources are one flow of N
units, with no symmetry for the solver to wade through. Only the hours above a level ("hot" hours) can matter,
and an event that begins or ends on another hour can be cut shorter at no loss, so only such trimmed events
become arcs.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._calendar import Calendar
from .._series import Bools, Floats, MeterSeries
from ._resources import Limits


class Arc(NamedTuple):
    tail: int
    head: int
    start: int
    hours: int  # 0 for waiting


Path = list[Arc]
Schedule = list[tuple[int, int]]  # the first hour and the length of each event


class Year:
    """Hourly demand, with the clock and calendar of the limits. A missing hour is never the peak."""

    def __init__(self, demand: MeterSeries, calendar: Calendar) -> None:
        self.mw: Floats = np.nan_to_num(demand.kwh / 1000, nan=-np.inf, neginf=-np.inf)
        local = demand.local_starts()
        dates, day = np.unique(local.astype("datetime64[D]"), return_inverse=True)
        self.day: list[int] = day.tolist()
        self._hour = local.astype("datetime64[h]").astype(int) % 24
        self._working: Bools = np.array([calendar.is_workday(date) for date in dates.tolist()])[day]

    def allowed(self, limits: Limits) -> Bools:
        hours = limits.window.hours - (limits.lunch.hours if limits.lunch else frozenset())
        usable = limits.max_per_day > 0 and limits.max_hours >= limits.min_duration
        allowed: Bools = np.isin(self._hour, list(hours)) & (self._working | limits.every_day) & usable
        return allowed


@dataclass(frozen=True, slots=True)
class Network:
    """Nodes are numbered in order of time, from 0 to `sink`; `arcs` are in order of their tails."""

    arcs: list[Arc]
    sink: int
    max_hours: int


def build_network(year: Year, limits: Limits, hot: Bools, *, count_hours: bool = False) -> Network:
    """With `count_hours`, a node also holds the hours used, so every path obeys the yearly limit."""
    lengths: dict[int, list[int]] = {}
    for start, hours in _trimmed_events(year.allowed(limits), hot, limits):
        lengths.setdefault(start, []).append(hours)
    starts = sorted(lengths)
    states: list[set[tuple[int, int]]] = [{(0, 0)}, *(set() for _ in starts)]
    moves = []
    for position, start in enumerate(starts):
        for hours in (0, *lengths[start]):
            after = bisect_right(starts, start + hours)
            same_day = after < len(starts) and year.day[starts[after]] == year.day[start]
            for events, used in states[position]:
                if hours and (events >= limits.max_per_day or used + hours > limits.max_hours):
                    continue
                carried = used + hours if count_hours and after < len(starts) else 0
                state = (events + bool(hours) if same_day else 0, carried)
                states[after].add(state)
                moves.append(((position, events, used), (after, *state), start, hours))
    nodes = [(position, *state) for position, found in enumerate(states) for state in sorted(found)]
    number = {node: index for index, node in enumerate(nodes)}
    arcs = sorted(Arc(number[tail], number[head], start, hours) for tail, head, start, hours in moves)
    return Network(arcs, len(nodes) - 1, limits.max_hours)


def _trimmed_events(allowed: Bools, hot: Bools, limits: Limits) -> Iterator[tuple[int, int]]:
    shortest, longest = limits.min_duration, min(limits.max_duration, limits.max_hours)
    useful: list[int] = np.flatnonzero(hot & allowed).tolist()
    for start in sorted({hour - back for hour in useful for back in range(min(shortest, hour + 1))}):
        for hours in range(1, min(longest, len(hot) - start) + 1):
            if not allowed[start + hours - 1]:
                break
            if hours == shortest or (hours > shortest and hot[start] and hot[start + hours - 1]):
                yield start, hours


def hours_of(path: Path) -> int:
    return sum(arc.hours for arc in path)


def schedule_of(path: Path) -> Schedule:
    return [(arc.start, arc.hours) for arc in path if arc.hours]


def split_flow(network: Network, flow: Sequence[int], count: int) -> list[Path] | None:
    """Split a flow of `count` units into paths within the yearly limit, or return None if we find no way."""
    paths: list[Path] = [[] for _ in range(count)]
    used = [0] * count
    waiting = {0: list(range(count))}
    # At each node, the longest events go to the resources that have been used least.
    for arc, units in sorted(
        zip(network.arcs, flow, strict=True), key=lambda pair: (pair[0].tail, -pair[0].hours)
    ):
        if units:
            here = sorted(waiting[arc.tail], key=used.__getitem__)
            waiting[arc.tail] = here[units:]
            waiting.setdefault(arc.head, []).extend(here[:units])
            for resource in here[:units]:
                paths[resource].append(arc)
                used[resource] += arc.hours
    while True:
        paths.sort(key=hours_of)
        if hours_of(paths[-1]) <= network.max_hours:
            return paths
        for other in range(count - 1):
            if evener := _even_out(paths[other], paths[-1]):
                paths[other], paths[-1] = evener
                break
        else:
            return None


def _even_out(light: Path, heavy: Path) -> tuple[Path, Path] | None:
    """Two paths may swap the stretches between the nodes that they share: find the most even such swap."""
    shared = {arc.head for arc in light} & {arc.head for arc in heavy}
    pairs = list(zip(_allowed_stretches(light, shared), _allowed_stretches(heavy, shared), strict=True))
    choices: dict[int, tuple[int, ...]] = {0: ()}  # the first path's hours, and how it comes by them
    for pair in pairs:
        sides = list(enumerate(map(hours_of, pair)))
        choices = {total + hours: (*way, side) for total, way in choices.items() for side, hours in sides}
    both = hours_of(light) + hours_of(heavy)
    best = min(choices, key=lambda total: max(total, both - total))
    if max(best, both - best) >= hours_of(heavy):
        return None
    way = list(zip(pairs, choices[best], strict=True))
    return [arc for pair, side in way for arc in pair[side]], [
        arc for pair, side in way for arc in pair[1 - side]
    ]


def _allowed_stretches(path: Path, ends: set[int]) -> Iterator[Path]:
    stretch: Path = []
    for arc in path:
        stretch.append(arc)
        if arc.head in ends:
            yield stretch
            stretch = []


def best_path(network: Network, gains: Floats) -> Path:
    """The path within the yearly limit whose dispatched hours have the highest sum of `gains`."""
    limit = min(network.max_hours, len(gains))
    by_hour = gains.tolist()
    worth = [sum(by_hour[arc.start : arc.start + arc.hours]) for arc in network.arcs]
    ahead = np.full((network.sink + 1, limit + 1), -np.inf)  # the best from a node on, by hours left
    ahead[network.sink] = 0
    leaving: dict[int, list[tuple[Arc, float]]] = {}
    for arc, gain in zip(reversed(network.arcs), reversed(worth), strict=True):
        if gain > 0 or not arc.hours:
            leaving.setdefault(arc.tail, []).append((arc, gain))
            row = ahead[arc.tail, arc.hours :]
            np.maximum(row, ahead[arc.head, : limit + 1 - arc.hours] + gain, out=row)
    path: Path = []
    node, left = 0, limit
    while node != network.sink:
        options = [
            (ahead[a.head, left - a.hours] + gain, -a.hours, a)
            for a, gain in leaving[node]
            if a.hours <= left
        ]
        path.append(max(options)[2])
        node, left = path[-1].head, left - path[-1].hours
    return path
