"""A made-up season on real loads, and what it should pay. This shares no code with Negawatt.

Times are naive, on a clock that never changes. A load is kW by the start of each 5 minutes.
"""

import csv
import gzip
import random
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta

DAY, HOUR, SLOT = timedelta(days=1), timedelta(hours=1), timedelta(minutes=5)
HISTORY, OPENS, CLOSES = date(2027, 5, 3), date(2027, 6, 1), date(2027, 9, 1)  # the first is a Monday
HOLIDAY = date(2027, 8, 16)
MONTHS = {f"2027-{n:02}": (date(2027, n, 1), date(2027, n + 1, 1)) for n in (6, 7, 8)}
MONTH_PRICE = 5000

_US = "%m/%d/%Y %H:%M"
SOURCES = [
    *((f"ucsd_{name}_15min.csv.gz", _US, 15) for name in ("east_campus_office", "geisel_library")),
    *(
        (f"ucsd_{name}_15min.csv.gz", _US, 15)
        for name in ("music_building", "student_services", "whole_campus")
    ),
    *((f"cambridge_{name}_2016_hourly.csv", "%Y-%m-%d %H:%M:%S", 60) for name in ("b5", "b19")),
    *((f"dr_event_site{n}_2017_15min.csv", "%Y-%m-%d %H:%M:%S", 15) for n in (2, 3)),
    ("steel_gwangyang_2018_15min.csv.gz", "%d/%m/%Y %H:%M", 15),
]


@dataclass
class Contract:
    site: str
    kw: int
    share: float
    start: date
    end: date


@dataclass
class Order:
    kind: str
    start: datetime
    end: datetime
    price: int
    kw: int = 0
    asked_kw: dict = field(default_factory=dict)

    @property
    def hours(self):
        return [self.start + n * HOUR for n in range((self.end - self.start) // HOUR)]

    @property
    def value(self):
        return self.kw * len(self.hours) * self.price


def midnight(day):
    return datetime.combine(day, time())


def slots(start, end):
    return [start + n * SLOT for n in range((end - start) // SLOT)]


def is_workday(day):
    return day.weekday() < 5 and day != HOLIDAY


def _read_weeks(path, time_format, minutes):
    """The file's whole weeks from its first Monday, with each gap or zero as the value before it."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8-sig") as file:
        rows = list(csv.reader(file))[1:30_000]
    known = {datetime.strptime(row[0], time_format): float(row[1] or 0) for row in rows}
    start = midnight(min(known).date() + (7 - min(known).weekday()) * DAY)
    step, values, last = timedelta(minutes=minutes), [], known[start]
    for n in range((max(known) - start) // (7 * DAY) * (7 * DAY // step)):
        last = value if (value := known.get(start + n * step, 0)) > 0 else last
        values += [last] * (minutes // 5)
    return values


class Season:
    """Thirty sites, their contracts, nine orders, and the true load that results."""

    def __init__(self, folder, seed):
        draw, times = random.Random(seed), slots(midnight(HISTORY), midnight(CLOSES))
        sources = [_read_weeks(folder / name, *form) for name, *form in SOURCES]
        self.load, self.capacity_kw, self.contracts = {}, {}, []
        for n in range(30):
            weeks, site = sources[n % len(sources)], f"s{n:02}"
            skip, size = 2016 * draw.randrange(len(weeks) // 2016), draw.uniform(200, 900)
            shape = [weeks[(skip + step) % len(weeks)] for step in range(len(times))]
            scale = size / sorted(shape)[len(shape) * 3 // 4]
            self.load[site] = {
                when: round(value * scale, 1) for when, value in zip(times, shape, strict=True)
            }
            self.capacity_kw[site] = kw = round(0.3 * size)
            change, share = OPENS + draw.randrange(8, 85) * DAY, draw.choice([0.8, 0.9, 1])
            terms = {
                0: [(kw, share, OPENS, change)],  # leaves
                1: [(kw, share, change, CLOSES)],  # joins
                2: [(kw, share, OPENS, change), (kw // 2, 0.75, change, CLOSES)],
            }.get(n // 3, [(kw, share, OPENS, CLOSES)])
            self.contracts += [Contract(site, *each) for each in terms]
        self.registered_kw = sum(each.kw for each in self.in_force(OPENS)) * 8 // 10

        self.orders = []
        for first, end in MONTHS.values():
            days = [day for n in range((end - first).days) if is_workday(day := first + n * DAY)]
            kinds = [("reliability", 1.3), ("reliability", 0.8), ("emergency", 1.0)]
            for day, (kind, effort) in zip(draw.sample(days, 3), kinds, strict=True):
                start = midnight(day) + draw.choice([14, 15]) * HOUR
                order = Order(
                    kind, start, midnight(day) + 17 * HOUR, draw.randrange(90, 600), self.registered_kw
                )
                total = sum(each.kw for each in self.in_force(day))
                for each in self.in_force(day):
                    order.asked_kw[each.site] = asked = order.kw * each.kw / total
                    shed, load = asked * effort * draw.uniform(0.6, 1.3), self.load[each.site]
                    for when in slots(order.start, order.end):
                        load[when] = round(max(load[when] - shed, 0.1 * load[when]), 1)
                self.orders.append(order)
        self.orders.sort(key=lambda order: order.start)

    def in_force(self, day):
        return [each for each in self.contracts if each.start <= day < each.end]

    def kwh(self, site, hour):
        return sum(self.load[site][when] for when in slots(hour, hour + HOUR)) / 12

    def reduction(self, site, hour):
        """By the mean of the highest four of the last five working days on which the site was not called."""
        called = {order.start.date() for order in self.orders if site in order.asked_kw}
        earlier = [hour - n * DAY for n in range(1, 28)]
        days = [each for each in earlier if is_workday(each.date()) and each.date() not in called][:5]
        return sum(sorted(self.kwh(site, each) for each in days)[1:]) / 4 - self.kwh(site, hour)

    def order_payments(self, order):
        """What each site's owner is paid, and under None the resource."""
        paid, shares = (
            defaultdict(float),
            {each.site: each.share for each in self.in_force(order.start.date())},
        )
        for hour in order.hours:
            cut = {site: self.reduction(site, hour) for site in order.asked_kw}
            if order.kind == "emergency":
                parts = {
                    site: min(max(kwh, 0), order.asked_kw[site]) * order.price for site, kwh in cut.items()
                }
            else:
                whole = min(max(sum(cut.values()), 0), 1.2 * order.kw) * order.price
                positive = sum(max(kwh, 0) for kwh in cut.values())
                parts = {site: whole * max(kwh, 0) / positive for site, kwh in cut.items()}
            for site, amount in parts.items():
                paid[None] += amount
                paid[site] += amount * shares[site]
        return paid

    def month_payments(self, month):
        """The basic payment less the penalty, as in `order_payments`; and the penalty alone."""
        first, end = MONTHS[month]
        kw_days = [
            each.kw * max((min(end, each.end) - max(first, each.start)).days, 0) for each in self.contracts
        ]
        gross = [self.registered_kw * MONTH_PRICE * each / sum(kw_days) for each in kw_days]
        penalty = 0
        for order in self.orders:
            if order.kind != "reliability" or not first <= order.start.date() < end:
                continue
            for hour in order.hours:
                cut = {site: self.reduction(site, hour) for site in order.asked_kw}
                fine = max(0.97 * order.kw - sum(cut.values()), 0) * 2 * MONTH_PRICE / 5
                short = {site: max(0.97 * kw - cut[site], 0) for site, kw in order.asked_kw.items()}
                penalty += fine
                for n, each in enumerate(self.contracts):
                    if fine and each.start <= hour.date() < each.end:
                        gross[n] -= fine * short[each.site] / sum(short.values())
        paid = defaultdict(float, {None: sum(gross)})
        for each, amount in zip(self.contracts, gross, strict=True):
            paid[each.site] += amount * each.share
        return paid, penalty
