"""Gives every page something to show: one record of each kind, with a part for each site where it has any."""

from datetime import UTC, datetime, timedelta

import numpy as np

from negawatt.market import MeterSeries
from negawatt.schemas import Signal
from negawatt.trading import (
    Caller,
    NewAuction,
    NewBid,
    NewForwardProgram,
    NewNomination,
    NewPayoutBatch,
    NewProgram,
    NewSchedule,
    NewWholesaleBid,
    NewWholesaleDay,
    Notification,
)
from negawatt.trading._store import _tables as db

OPERATOR, HOUR = Caller(name="benchmark"), timedelta(hours=1)
_LATER = datetime(2027, 7, 28, 5, tzinfo=UTC)
_CASE = {
    "time_periods": 24,
    "demand": [5] * 24,
    "thermal_generators": {
        "grid": {
            "must_run": True,
            "power_output_minimum": 0,
            "power_output_maximum": 20,
            "piecewise_production": [{"mw": 0, "cost": 0}, {"mw": 20, "cost": 2000}],
        }
    },
}


async def add_trades(trading, vtn, sites):
    """Open each market. One site bids through its service, and the others get copies of that record."""

    async def copy_to_every_site(records, first):
        def for_site(name):
            changes = {"id": first.id.replace("s0", name), "site_id": name, "customer_id": name}
            return first.model_copy(update=changes)

        rows = records.to_rows(for_site(f"s{n}") for n in range(1, sites))
        await vtn.database.write(lambda connection: records.add_rows(connection, rows))

    auction = NewAuction(market="day-ahead", start=_LATER, end=_LATER + HOUR, reference_kw=25 * sites)
    opened = await trading.spot.open_auction(OPERATOR, auction)
    offers = NewBid(offers=[{"kw": 20, "price": 80}, {"kw": 20, "price": 120}])
    await copy_to_every_site(db.bids, await trading.spot.bid(OPERATOR, opened.id, "s0", offers))

    span = {"start": _LATER + 2 * HOUR, "end": _LATER + 3 * HOUR, "closes_at": _LATER}
    forward = NewForwardProgram(name="Forward", target_kw=50 * sites, rate=100, **span)
    opened = await trading.forward.open_program(OPERATOR, forward)
    await copy_to_every_site(db.pledges, await trading.forward.pledge(OPERATOR, opened.id, "s0", 20))

    day = _LATER.date() + timedelta(days=1)
    await trading.wholesale.open_day(OPERATOR, day, NewWholesaleDay(case=_CASE))
    bid = NewWholesaleBid(kind="DDR", steps=[{"kw": 20, "price": 2}])
    await copy_to_every_site(db.wholesale_bids, await trading.wholesale.bid(OPERATOR, day, "s0", bid))

    await trading.programs.create(OPERATOR, NewProgram(id="cbp", preset="us-pge-cbp", price="0.10"))
    await trading.nominations.submit(OPERATOR, "cbp", "2027-08", "pool", NewNomination())

    usual = [{"start": "00:00", "value": 0.2}]
    schedule = NewSchedule(name="Prices", ven_ids=["s0"], unit="USD/kWh", usual=usual, send_at="00:00")
    await trading.schedules.create(OPERATOR, schedule)

    signals = [Signal.simple(1, HOUR)]
    await vtn.create_event(event_id="for-everyone", everyone=True, start=_LATER + 99 * HOUR, signals=signals)

    rows = "".join(f"new{n},s{n},New site {n},50\n" for n in range(sites))
    await trading.uploads.add(OPERATOR, "portfolio", f"id,customer_id,name,capacity_kw\n{rows}".encode())

    now = vtn.clock.now()
    message = {"topic": "shortfall", "channel": "webhook", "recipient": "desk", "summary": "-", "data": {}}
    failed = Notification(id="msg_1", status="failed", created_at=now, **message)
    await vtn.database.write(lambda connection: db.outbox.add(connection, failed))
    await vtn.clock.settle()


async def add_aftermath(trading, vtn):
    """After the settlement: a dispute, a flag, a held adjustment, and a payout to every customer."""
    await trading.review.dispute(OPERATOR, "statement-2", "Too little")
    wild = MeterSeries(start=_LATER - 40 * 24 * HOUR, interval=HOUR, kwh=np.full(24, 1e5))
    await trading.metering.import_history(OPERATOR, "s2", wild)
    (history,) = await trading.metering.imports(OPERATOR, site_id="s3")
    await trading.metering.withdraw_import(OPERATOR, history.id)
    await vtn.clock.advance(trading.settings.settle_after + HOUR)
    await trading.payouts.create(OPERATOR, NewPayoutBatch())
