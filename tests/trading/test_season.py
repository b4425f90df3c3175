"""Three months of thirty sites on real loads, checked against an oracle that knows the true ones."""

import itertools
import random
from collections import Counter, defaultdict
from datetime import timedelta
from decimal import Decimal

import pytest
from aggregator import MINUTE, OPERATOR, SEOUL, Aggregator
from raw_meter import Meter
from reference import shared
from season_oracle import (
    CLOSES,
    DAY,
    HISTORY,
    HOLIDAY,
    HOUR,
    MONTH_PRICE,
    MONTHS,
    OPENS,
    SLOT,
    Season,
    midnight,
    slots,
)

from negawatt.schemas import Unit
from negawatt.trading import Customer, NewContract, NewOrder, Site

pytestmark = pytest.mark.long

SETTINGS = {
    "holidays": None,
    "extra_holidays": [HOLIDAY],
    "sweep": "P1D",
    "reliability": {
        "rules": "kr-capacity-2024",
        # KPX's own rule pays nothing for an hour with a long gap, which the true loads cannot foretell.
        "changes": {"gaps": "hold", "capacity": {"prices": dict.fromkeys(MONTHS, MONTH_PRICE)}},
    },
}
GLITCHES = [
    "short gap",
    "outage",
    "spike",
    "zeros",
    "unit slip",
    "drop-out",
    "rewrite",
    "future",
    "wrong file",
]
FIRST_HOUR, LAST_HOUR = 12, 19  # the sites report these hours, which are all that the orders bear on


def aware(when):
    return when.replace(tzinfo=SEOUL)


class Gateway:
    """A site's VEN. One in three sends a register, which rolls over every few days."""

    def __init__(self, meter, load, is_register):
        self.meter, self.load, self.is_register = meter, load, is_register
        self.total, self.totals = 0, {}

    def readings(self, start, end):
        if not self.is_register:
            return {when: self.load[when] / 12 for when in slots(start, end)}
        for when in slots(start, end):
            self.totals.setdefault(when, self.total)
            self.total = self.totals[when + SLOT] = (self.totals[when] + self.load[when] / 12) % 10_000
        return {when: round(self.totals[when], 2) for when in slots(start, end + SLOT)}

    async def send(self, readings):
        if readings:
            first = min(readings)
            values = {(when - first) // MINUTE: value for when, value in readings.items()}
            await self.meter.report(
                values, None if self.is_register else SLOT, since=aware(first), settle=False
            )


class Run:
    def __init__(self, firm, season, glitch_rate, seed):
        self.firm, self.season, self.glitch_rate = firm, season, glitch_rate
        self.draw, self.gateways, self.contract_ids, self.order_ids = random.Random(seed), {}, {}, []
        self.later, self.happened = defaultdict(list), Counter()

    async def enrol(self):
        portfolio = self.firm.trading.portfolio
        for n, (site, kw) in enumerate(self.season.capacity_kw.items()):
            await self.firm.vtn.enroll(site, ven_id=site)
            await portfolio.add_customer(OPERATOR, Customer(id=site, name=site))
            await portfolio.add_site(
                OPERATOR,
                Site(id=site, customer_id=site, name=site, ven_id=site, meter_point="meter", capacity_kw=kw),
            )
            meter = await Meter(self.firm, site).offer(Unit.KWH, "usage" if n % 3 else "reading")
            self.gateways[site] = Gateway(meter, self.season.load[site], is_register=not n % 3)
            await self.upload(site, HISTORY, OPENS)

    async def upload(self, site, first, end, scale=1):
        step, load = HOUR if site[-1] in "02468" else 3 * SLOT, self.season.load[site]
        starts = slots(midnight(first), midnight(end))[:: step // SLOT]
        rows = (
            f"{aware(t).isoformat()},{scale * sum(load[s] for s in slots(t, t + step)) / 12:.3f}\n"
            for t in starts
        )
        file = ("Interval start,kWh\n" + "".join(rows)).encode()
        return await self.firm.trading.metering.import_file(OPERATOR, site, file, register=False)

    async def change_contracts(self, day):
        portfolio = self.firm.trading.portfolio
        for each in self.season.contracts:
            if each.end == day < CLOSES:
                await portfolio.end_contract(OPERATOR, self.contract_ids[each.site], day)
            if each.start == day:
                terms = {"capacity_kw": each.kw, "share": str(each.share), "start": day, "end": CLOSES}
                new = NewContract(
                    site_id=each.site, resource_id="pool", direct_control=True, entry_test_waiver="x", **terms
                )
                self.contract_ids[each.site] = (await portfolio.add_contract(OPERATOR, new)).id

    async def play_day(self, day):
        firm, start = self.firm, midnight(day)
        await firm.clock.advance_to(aware(start + 8 * HOUR))
        await self.change_contracts(day)
        if day == OPENS:
            await firm.register(self.season.registered_kw, OPENS, CLOSES)
        for chore in self.later.pop(day, ()):
            await chore()
        await self.review_flags()
        orders = [order for order in self.season.orders if order.start.date() == day]
        for order in orders:
            terms = {"kind": order.kind, "kw": order.kw, "price": order.price}
            new = NewOrder(resource_id="pool", start=aware(order.start), end=aware(order.end), **terms)
            self.order_ids.append((await firm.trading.orders.place(OPERATOR, new)).id)
        if day < CLOSES and day.weekday() < 5:
            edges = [FIRST_HOUR, 17, LAST_HOUR] if orders else [FIRST_HOUR, LAST_HOUR]
            for opens, closes in itertools.pairwise(edges):
                await firm.clock.advance_to(aware(start + closes * HOUR + MINUTE))
                rate = self.glitch_rate * (closes > opens + 2) * (3 if orders else 1)
                for site in self.gateways:
                    glitch = self.draw.choice(GLITCHES) if self.draw.random() < rate else None
                    await self.report(site, start + opens * HOUR, start + closes * HOUR, glitch)
                if self.draw.random() < 3 * self.glitch_rate:
                    self.happened["restart"] += 1
                    await firm.restart(down_for=self.draw.choice([0, 20]) * MINUTE)
        if day.day == 12 and day > OPENS + 12 * DAY:  # the utility's files for the month before
            for site in self.gateways:
                await self.upload(site, (day - 12 * DAY).replace(day=1), day.replace(day=1))

    async def report(self, site, start, end, glitch):
        gateway, draw, day = self.gateways[site], self.draw, start.date()
        readings, at = gateway.readings(start, end), start + draw.randrange(18, 52) * SLOT

        def from_then(count):
            return [when for when in slots(at, at + count * SLOT) if when < end]

        def scale(times, factor):
            return {when: readings[when] * factor for when in times}

        self.happened[glitch] += 1
        if glitch == "short gap":
            for when in from_then(draw.randint(1, 3)):
                del readings[when]
        elif glitch == "outage":
            lost = {when: readings.pop(when) for when in from_then(draw.randint(14, 40))}
            if draw.random() < 0.5:
                self.later[day + 2 * DAY].append(lambda: gateway.send(lost))
        elif glitch == "spike":
            readings |= scale(from_then(1), draw.choice([200, 1000]))
        elif glitch in ("zeros", "drop-out"):
            readings |= scale(from_then(draw.randint(4, 10) if glitch == "zeros" else 1), 0)
        elif glitch == "unit slip":
            readings |= scale(from_then(99), draw.choice([1000, 0.001]))
        elif glitch == "rewrite" and not gateway.is_register:
            is_event = any(order.start.date() == day for order in self.season.orders)
            rewritten = scale(readings, 0.5 if is_event else 1.5)
            self.later[day + 9 * DAY].append(lambda: gateway.send(rewritten))
        elif glitch == "future" and not gateway.is_register:
            await gateway.send({when + DAY: value * 0.7 for when, value in readings.items()})
        elif glitch == "wrong file":

            async def upload_and_regret():
                wrong = await self.upload(site, day - 3 * DAY, day + DAY, scale=draw.choice([30, 0.001]))
                metering = lambda: self.firm.trading.metering  # noqa: E731 - it may be a restarted one
                self.later[day + 4 * DAY].append(lambda: metering().withdraw_import(OPERATOR, wrong.id))

            self.later[day + DAY].append(upload_and_regret)
        await gateway.send(readings)

    async def review_flags(self):
        """An operator who gets to the flags on telemetry after some days, and rightly rejects them."""
        metering = self.firm.trading.metering
        for flag in await metering.flags(OPERATOR, status="open", limit=1000):
            if not flag.import_id and flag.raised_at < self.firm.clock.now() - 3 * DAY:
                self.happened[f"flag: {flag.reason}"] += 1
                if (await metering.get_flag(OPERATOR, flag.id)).status == "open":
                    await metering.reject_flag(OPERATOR, flag.id)


async def play(db, seed, glitch_rate):
    season = Season(shared("data"), seed)
    async with Aggregator(db, start=aware(midnight(OPENS)), **SETTINGS) as firm:
        run = Run(firm, season, glitch_rate, seed)
        await run.enrol()
        for n in range((CLOSES - OPENS).days + 15):
            await run.play_day(OPENS + timedelta(days=n))
        statements = list(await firm.trading.statements.search(OPERATOR, limit=10_000))[::-1]
        drafts = list(await firm.trading.review.drafts(OPERATOR, status=None, limit=10_000))
        balances = {month: await firm.trading.statements.balances(OPERATOR, month) for month in MONTHS}

    expected, value = {}, {}
    for id, order in zip(run.order_ids, season.orders, strict=True):
        expected[id], value[id] = season.order_payments(order), order.value
        month = f"{order.start:%Y-%m}"
        value[month] = max(value.get(month, 0), order.value)
    penalties = []
    for month in MONTHS:
        expected[month], penalty = season.month_payments(month)
        penalties.append(penalty)
    assert any(penalties), "the season should put the sharing of a penalty to the test"

    owed = defaultdict(Decimal)
    for each in statements:  # at every revision, and not only at the last
        owed[each.subject, each.customer_id] += each.total
        right = expected[each.subject][each.customer_id]
        leeway = 0.01 * max(abs(right), value[each.subject])
        assert float(owed[each.subject, each.customer_id]) == pytest.approx(right, abs=leeway), (
            each.id,
            each.subject,
            each.customer_id,
        )
        assert sum(line.amount for line in each.lines) == each.total
    # Once the utility's files are in, nothing is held, and nothing but their rounding is left to differ by.
    assert [(each.subject, each.reasons) for each in drafts if each.status == "held"] == []
    for month, of_parties in balances.items():
        lines = [
            line for each in statements if each.month == month and each.customer_id for line in each.lines
        ]
        fees = -sum(line.amount for line in lines if line.key.startswith("fee/"))
        (whole,) = (each.total for each in of_parties if each.customer_id is None)
        assert sum(each.total for each in of_parties if each.customer_id) + fees == whole
    for subject, payments in expected.items():
        for party, right in payments.items():
            assert float(owed[subject, party]) == pytest.approx(right, rel=1e-4, abs=50), (subject, party)
    return statements, drafts, run.happened


async def test_a_season_with_no_glitches_holds_at_most_one_statement_in_fifty(sqlite):
    statements, drafts, happened = await play(sqlite, seed=1, glitch_rate=0)
    first_issues = [each for each in statements if not each.revision]
    print(f"{len(first_issues)} statements, {len(statements)} with adjustments, {len(drafts)} drafts")
    assert len(drafts) <= 0.02 * len(first_issues)
    assert set(happened) == {None}


async def test_a_season_of_glitches_issues_no_wrong_statement(sqlite):
    statements, drafts, happened = await play(sqlite, seed=2, glitch_rate=0.04)
    print(f"{len(statements)} statements and adjustments, {len(drafts)} drafts, {dict(happened)}")
    assert {*GLITCHES, "restart", "flag: spike", "flag: zeros", "flag: revision"} <= set(happened)
    assert drafts
