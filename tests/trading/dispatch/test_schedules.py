"""Recurring events. In 2027 California's clocks go forward on 14 March, and back on 7 November."""

from datetime import UTC, date, datetime

import aiohttp
import pytest
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator
from console_rig import MARKUP, Client, add_user

from negawatt.schemas import Profile
from negawatt.trading import DayValues, Invalid, NewSchedule

TERMS = {"name": "Prices", "groups": ["homes"], "unit": "USD/kWh", "timezone": "America/Los_Angeles"}


def utc(month, day, hour):
    return datetime(2027, month, day, hour, tzinfo=UTC)


async def start(firm, **terms):
    await firm.vtn.enroll("home", ven_id="home", groups=["homes"], registered_as=Profile.B)
    return await firm.trading.schedules.create(OPERATOR, NewSchedule(**TERMS | terms))


async def events(firm):
    await firm.clock.settle()
    return {each.event.event_id: each.event for each in await firm.vtn.list_events()}


def steps(event):
    return [(each.duration / HOUR, each.value) for each in event.signals[0].intervals]


async def statuses(firm):
    await firm.clock.settle()
    return {each.day.day: each.status for each in await firm.trading.schedules.days(OPERATOR, "schedule-1")}


async def test_two_nodes_send_each_day_once_as_summer_time_begins(database, monkeypatch):
    async with Aggregator(database, start=utc(3, 14, 0)) as firm:
        await firm.another_node()
        usual = {"00:00": 0.25, "02:15": 9, "02:30": 0.125, "16:00": 0.5}
        await start(firm, usual=[{"start": at, "value": value} for at, value in usual.items()])
        failures = firm.fail_around_commits(monkeypatch)
        await firm.clock.advance_to(utc(3, 14, 1) - MINUTE)
        assert await events(firm) == {}
        await firm.clock.advance_to(utc(3, 15, 0) - MINUTE)
        (short,) = (await events(firm)).values()
        assert (short.start, steps(short)) == (utc(3, 14, 8), [(2, 0.25), (13, 0.125), (8, 0.5)])
        await firm.clock.advance(5 * MINUTE)  # 17:00 is now an hour earlier
        sent = await events(firm)
        assert sent["schedule-1-2027-03-15"].start == utc(3, 15, 7)
        assert [each.modification_number for each in sent.values()] == [0, 0]
        log = await firm.trading.accounts.audit_log(OPERATOR)
        assert [each.action for each in log].count("schedule.sent") == 2, failures


async def test_a_day_of_25_hours_comes_late_in_a_file_and_is_corrected(sqlite):
    async with Aggregator(sqlite, start=utc(11, 7, 1)) as firm:
        await start(firm)
        assert await statuses(firm) == {7: "missing"}

        async def upload(hours):
            rows = "".join(f"2027-11-07 {hour:02}:00;0,{n:02}\n" for n, hour in enumerate(hours, 1))
            return await firm.call("POST", "/schedules/schedule-1/days", data=f"Start;Price\n{rows}".encode())

        status, refusal = await upload(range(24))
        assert (status, "lacks a value for 01:00 PST" in refusal["detail"]) == (422, True)
        assert "already has a value" in (await upload([0, 1, 1, *range(1, 24)]))[1]["detail"]
        for _ in range(2):
            assert (await upload([0, 1, *range(1, 24)]))[0] == 200
            (event,) = (await events(firm)).values()
            assert (event.start, event.modification_number) == (utc(11, 7, 7), 0)
        assert steps(event) == [(1, pytest.approx(n / 100)) for n in range(1, 26)]

        address = "/schedules/schedule-1/days/2027-11-07"
        assert "needs 25 values" in (await firm.call("PUT", address, json={"values": [1] * 24}))[1]["detail"]
        await firm.clock.advance_to(utc(11, 7, 9))
        await firm.call("PUT", address, json={"values": [-1] * 100, "minutes": 15})
        (event,) = (await events(firm)).values()
        assert (event.modification_number, event.duration) == (1, 25 * HOUR)
        assert [event.signals[0].value_at(n * HOUR) for n in (0, 3)] == [pytest.approx(0.01), -1]


async def test_an_outage_a_pause_and_an_empty_group(sqlite):
    async with Aggregator(sqlite, start=utc(6, 1, 12)) as firm:
        schedules, schedule = firm.trading.schedules, await start(firm)
        for day in (2, 3, 4, 5):
            await schedules.set_values(
                OPERATOR, schedule.id, date(2027, 6, day), DayValues(values=[day] * 24)
            )
        await firm.clock.settle()
        await firm.restart(48 * HOUR)
        assert await statuses(firm) == {2: "missed", 3: "sent", 4: "waiting", 5: "waiting"}
        schedules = firm.trading.schedules
        await schedules.change(OPERATOR, schedule.id, NewSchedule(**TERMS, paused=True))
        await firm.restart(13 * HOUR)
        assert (await statuses(firm))[4] == "waiting"
        await firm.call("PUT", "/schedules/schedule-1", json=TERMS)
        assert (await statuses(firm))[4] == "sent"
        await firm.call("PATCH", "/vens/home", json={"groups": []})
        await firm.restart(24 * HOUR)
        assert (await statuses(firm))[5] == "failed"
        await firm.call("PATCH", "/vens/home", json={"groups": ["homes"]})
        await firm.clock.advance(15 * MINUTE)
        assert (await statuses(firm))[5] == "sent"
        for terms, fault in (({"unit": "EUR/kWh"}, "cannot change"), ({"groups": ["x"]}, "no VEN is in")):
            with pytest.raises(Invalid, match=fault):
                await firm.trading.schedules.change(OPERATOR, schedule.id, NewSchedule(**TERMS | terms))


async def test_the_console_makes_a_schedule_and_takes_its_values(firm):
    await firm.vtn.enroll("home", ven_id="home", groups=["homes"], registered_as=Profile.B)
    await add_user(firm, "op")
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as http:
        op, page = Client(firm, http), "/schedules/schedule-1"
        await op.sign_in("op")
        terms = {"name": MARKUP, "groups": "homes", "send_at": "09:00", "unit": "KRW/kWh"}
        assert list((await op.submit("/new-schedule", terms | {"unit": "?"})).faults) == ["unit"]
        assert (await op.submit("/new-schedule", terms)).headers["Location"] == page
        assert (
            await op.submit(f"{page}/edit", {"usual.0.start": "00:00", "usual.0.value": "7"})
        ).status == 303
        assert list((await op.submit(f"{page}/values", {"values": "1 2"}, page)).faults) == ["values"]
        upload = aiohttp.FormData((await op.get(page)).fields("/sign-out"))
        rows = "".join(f"2017-07-21T{hour:02}:00+09:00,123\n" for hour in range(24))
        upload.add_field("file", f"start,value\n{rows}".encode(), filename="prices.csv")
        assert (await op.post(f"{page}/upload", upload)).status == 303
        assert steps((await events(firm))["schedule-1-2017-07-21"]) == [(1, 123)] * 24
        assert MARKUP in (await op.get("/schedules")).html.text_content()
        assert (await op.get(f"{page}/days/2017-07-21")).text.count(">123<") == 24


async def test_a_file_may_have_its_newest_row_first_and_a_spreadsheets_dates(sqlite):
    async with Aggregator(sqlite, start=utc(11, 6, 0)) as firm:
        await start(firm)
        rows = [f"2027/11/7 {hour}:00,{price}" for price, hour in enumerate([0, 1, *range(1, 24)])]
        file = "\n".join(["start,price", *reversed(rows)]).encode()
        (day,) = await firm.trading.schedules.import_values(OPERATOR, "schedule-1", file)
        assert [each.value for each in day.intervals] == list(range(25))


async def test_the_usual_days_of_an_outage_are_reported_and_those_of_a_pause_are_not(sqlite):
    usual = [{"start": "00:00", "value": 1}]
    async with Aggregator(sqlite, start=utc(7, 2, 1)) as firm:
        await start(firm, usual=usual)
        assert await statuses(firm) == {2: "sent"}
        await firm.restart(72 * HOUR)
        expected = {2: "sent", 3: "missed", 4: "sent", 5: "sent"}
        assert await statuses(firm) == expected
        for paused in (True, False):
            terms = NewSchedule(**TERMS, usual=usual, paused=paused)
            await firm.trading.schedules.change(OPERATOR, "schedule-1", terms)
            await firm.clock.settle()
            await firm.restart(72 * HOUR * paused)
        assert await statuses(firm) == expected | {7: "sent", 8: "sent"}
