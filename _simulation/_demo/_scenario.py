"""The demo's sites, and their generated loads."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from ...market import Calendar, MeterSeries
from ...schemas import Profile
from ._replay import DAY, HOUR, MARKET_ZONE, QUARTER, Replay, at

FEATURED = "factory"
_FACTORY_SHED_KW = 300
_GENERATED_DAYS = 24
_REPLAYED_SHED = 0.4  # of the baseline

Behaviour = Literal["sheds", "declines", "building", "battery"]


@dataclass(frozen=True, slots=True, kw_only=True)
class DemoSite:
    id: str
    name: str
    behaviour: Behaviour
    load: MeterSeries
    """What it would use if left alone, apart from a simulated building's cooling."""
    capacity_kw: float
    role: Literal["primary", "reserve"] = "primary"
    profile: Profile = Profile.B
    offers: tuple[tuple[float, int], ...] = ()
    """Its bid in the auction: steps of a share of its capacity, and a price."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Scenario:
    day: date
    holidays: str | None
    seed: int
    replay: Replay | None
    sites: tuple[DemoSite, ...]


def generate_sites(day: date, calendar: Calendar, seed: int, replay: Replay | None) -> tuple[DemoSite, ...]:
    random = np.random.default_rng(seed)
    shed_kw = max(float(f"{replay.baseline_kw * _REPLAYED_SHED:.2g}"), 0.001) if replay else _FACTORY_SHED_KW
    # The others grow with a large replayed site, so that an opt-out still leaves a shortfall.
    scale = max(round(shed_kw / _FACTORY_SHED_KW), 1)

    def load(night_kw: float, day_kw: float) -> MeterSeries:
        return _generate_load(day, calendar, night_kw * scale, day_kw * scale, random)

    factory = load(350, 900)
    return (
        DemoSite(
            id=FEATURED,
            name="Factory",
            behaviour="sheds",
            load=replay.load if replay else factory,
            capacity_kw=shed_kw,
        ),
        DemoSite(
            id="mill",
            name="Paper mill",
            profile=Profile.V3_0,
            behaviour="sheds",
            load=load(500, 700),
            capacity_kw=200 * scale,
            offers=((0.5, 600), (0.5, 900)),
        ),
        DemoSite(
            id="cold-store",
            name="Cold store",
            profile=Profile.V3_1,
            behaviour="declines",
            load=load(330, 420),
            capacity_kw=150 * scale,
            offers=((1, 1500),),
        ),
        DemoSite(
            id="office",
            name="Office tower",
            behaviour="building",
            load=load(60, 220),
            capacity_kw=40 * scale,
            offers=((1, 2500),),
        ),
        DemoSite(
            id="depot",
            name="Bus depot",
            profile=Profile.V3_1,
            behaviour="battery",
            load=load(260, 200),
            capacity_kw=100 * scale,
            offers=((1, 400),),
        ),
        DemoSite(
            id="pumps",
            name="Pumping station",
            behaviour="sheds",
            load=load(400, 450),
            capacity_kw=250 * scale,
            role="reserve",
        ),
    )


def _generate_load(
    day: date, calendar: Calendar, night_kw: float, day_kw: float, random: np.random.Generator
) -> MeterSeries:
    """Working hours on working days, a dip at lunch, and some noise by the day and by the reading."""
    first, days = day - _GENERATED_DAYS * DAY, _GENERATED_DAYS + 1
    hour = np.arange(DAY // QUARTER) * (QUARTER / HOUR)
    working = np.interp(hour, (6, 8.5, 11.75, 12, 12.75, 13, 17.5, 20), (0, 1, 1, 0.8, 0.8, 1, 1, 0))
    workdays = np.array([calendar.is_workday(first + n * DAY) for n in range(days)])
    kw = night_kw + (day_kw - night_kw) * np.outer(np.where(workdays, 1, 0.3), working)
    kw *= random.normal(1, 0.008, (days, 1)) * random.normal(1, 0.012, kw.shape)
    kwh = (kw.ravel() * (QUARTER / HOUR)).round(2)
    return MeterSeries(start=at(first, 0), interval=QUARTER, kwh=kwh, tz=MARKET_ZONE)
