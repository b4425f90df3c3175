"""A meter file is a record: previewed, checked against its site, laid over the telemetry, and withdrawn."""

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at, series
from raw_meter import metered_site, open_flags, qualities, slot_kw, slot_values

from negawatt.trading._metering._loads import read_loads
from negawatt.trading._model._slots import slot_of


def csv(start, loads, step=HOUR, header="kWh"):
    rows = (f"{(start + n * step).isoformat()},{kwh}\n" for n, kwh in enumerate(loads))
    return (f"Interval start,{header}\n" + "".join(rows)).encode()


async def upload(firm, file, query="", site="a"):
    status, reply = await firm.call("POST", f"/sites/{site}/meter?is_register=false{query}", data=file)
    assert status == 200, reply
    return reply


@pytest.mark.parametrize(
    ("reported", "hour_kwh", "expected"),
    [
        ([500] * 6 + [400] * 6, 450, [500] * 6 + [400] * 6),
        ([500] * 6 + [400] * 6, 495, [550] * 6 + [440] * 6),
        ([500] * 6 + [None] * 4 + [400] * 2, 450, [500] * 6 + [400] * 6),
        ([500] * 6 + [9000] + [400] * 5, 450, [500] * 6 + [400] * 6),
        ([100] * 6 + [-100] * 6, 10, [110] * 6 + [-90] * 6),
        ([500] * 11 + [None], 300, [300] * 12),
    ],
    ids=["agrees", "is higher", "fills a gap", "replaces a spike", "nets to nothing", "contradicts a part"],
)
async def test_an_hourly_file_keeps_the_shape_of_the_telemetry(firm, reported, hour_kwh, expected):
    meter = await metered_site(firm)
    await meter.report_kw(at(10), reported)
    await upload(firm, csv(at(9), [500, hour_kwh]))
    assert await slot_kw(firm, at(10), 12) == expected
    assert {(each.quality, each.source) for each in await slot_values(firm, at(10), 12)} == {
        ("measured", "file")
    }


async def test_telemetry_that_comes_after_the_file_shapes_it_too(firm):
    meter = await metered_site(firm)
    await upload(firm, csv(at(9), [500, 450]))
    await meter.report_kw(at(10), [500] * 6 + [400] * 6)
    assert await slot_kw(firm, at(10, 25), 2) == [500, 400]


async def test_a_preview_stores_nothing_and_a_withdrawal_uncovers_what_was_there(database):
    async with Aggregator(database) as firm:
        meter = await metered_site(firm)
        await meter.report_kw(at(9), [480] * 36)
        preview = await upload(firm, csv(at(9), [528, 528]), "&preview=true")
        assert (preview["id"], preview["status"], preview["reported_ratio"]) == (None, "preview", 1.1)
        assert await slot_kw(firm, at(10), 1) == [480]

        first = await upload(firm, csv(at(9), [528, 528]))
        second = await upload(firm, csv(at(10, 15), [150, 150], 15 * MINUTE))
        assert (await slot_kw(firm, at(10), 15))[::3] == [528, 600, 600, 528, 480]
        _, reply = await firm.call("POST", f"/meter-imports/{first['id']}/withdraw", json={"reason": "May's"})
        assert (reply["status"], reply["withdrawal_reason"]) == ("withdrawn", "May's")
        assert (await slot_kw(firm, at(10), 15))[::3] == [480, 600, 600, 480, 480]
        for _ in range(2):
            assert (await firm.call("POST", f"/meter-imports/{second['id']}/withdraw"))[0] == 200
        assert await slot_kw(firm, at(10), 15) == [480] * 15

        _, listed = await firm.call("GET", "/meter-imports?site_id=a")
        assert [each["status"] for each in listed["items"]] == ["withdrawn", "withdrawn", "imported"]
        assert (await firm.call("GET", "/meter-imports/import-9"))[0] == 404


DAY = [300] * 8 + [500] * 10 + [300] * 6


@pytest.mark.parametrize(
    ("start", "loads", "warning"),
    [
        (-24, [30 * kw for kw in DAY], "30 times the energy that the site reported"),
        (-24, DAY[9:] + DAY[:9], "check its time zone"),
        (-72, [30 * kw for kw in DAY], "history peaks at 500 kW"),
        (-72, [kw / 10 for kw in DAY], "never below 300 kW"),
    ],
    ids=["another site's", "shifted", "too large", "too small"],
)
async def test_a_file_that_does_not_fit_is_kept_apart_until_it_is_accepted(firm, start, loads, warning):
    meter = await metered_site(firm, history=series(at(-21 * 24), DAY * 20))
    await meter.report_kw(at(-24), [kw for kw in DAY for _ in range(12)])
    reply = await upload(firm, csv(at(start), loads))
    assert (reply["slots_suspect"], warning in reply["warnings"][0]) == (288, True)
    assert (await slot_kw(firm, at(start), 1), await qualities(firm, at(start), 1)) == ([300], "s")
    (flag,) = await open_flags(firm)
    assert (flag.reason, flag.import_id) == ("mismatch", reply["id"])
    await firm.trading.metering.accept_flag(OPERATOR, flag.id)
    assert (await slot_kw(firm, at(start), 1), await qualities(firm, at(start), 1)) == ([loads[0]], "m")


async def test_only_the_bad_values_of_a_good_file_are_suspect_and_its_gaps_stay_open(firm):
    await metered_site(firm)
    loads = [125] * 4 + [0] * 4 + [125, 125_000, 125, ""] + [125] * 52
    reply = await upload(firm, csv(at(0), loads, 15 * MINUTE))
    assert (await qualities(firm, at(0), 39))[::3] == "mmmmssssmsm-m"
    flags = {flag.reason: (flag.start, flag.end) for flag in await open_flags(firm)}
    assert flags == {"spike": (at(2, 15), at(2, 30)), "zeros": (at(1), at(2)), "future": (at(13), at(16))}
    await firm.trading.metering.withdraw_import(OPERATOR, reply["id"])
    assert await open_flags(firm) == []


@pytest.mark.parametrize(
    ("net_metered", "reported_kw", "expected_kw"),
    [(True, 5, -80), (None, -80, -80), (None, 5, 4), (False, -80, 4)],
)
async def test_export_is_netted_where_the_site_is_metered_net_and_else_named(
    firm, net_metered, reported_kw, expected_kw
):
    meter = await metered_site(firm, usual_kw=20)
    site = await firm.trading.portfolio.site(OPERATOR, "a")
    await firm.trading.portfolio.change_site(OPERATOR, site.model_copy(update={"net_metered": net_metered}))
    await meter.report_kw(at(8), [reported_kw])
    reply = await upload(firm, csv(at(10), ["1,21"] * 4, 15 * MINUTE, "Delivered kWh,Received kWh"))
    assert await slot_kw(firm, at(10), 1) == [expected_kw]
    assert (reply["netted"], "Received" in str(reply["left_out"])) == (expected_kw < 0, expected_kw > 0)


@pytest.mark.parametrize(("file_kw", "is_suspect"), [(100, True), (900, True), (500, False), (360, False)])
async def test_one_hour_of_a_file_is_suspect_only_if_telemetry_and_history_both_deny_it(
    firm, file_kw, is_suspect
):
    meter = await metered_site(firm)
    await meter.report_kw(at(10), [250] * 12)
    reply = await upload(firm, csv(at(10), [file_kw / 4] * 4, HOUR / 4))
    assert reply["slots_suspect"] == 12 * is_suspect


async def test_sites_that_are_read_together_each_get_their_own_newest_file(firm):
    for name in "abc":
        await firm.add_site(name, live=False)
    for name, loads in (("b", [510, 520]), ("a", [530]), ("b", [540]), ("c", [90_000]), ("a", [550, 560])):
        await firm.trading.metering.import_history(OPERATOR, name, series(at(8), loads))
    stored = await firm.vtn.database.read(lambda c: read_loads(c, "abc", slot_of(at(8)), slot_of(at(10))))
    loads = stored.resolve()
    assert (12 * loads.kwh[:2, ::12]).round().tolist() == [[550, 560], [540, 520]]
    assert loads.suspect_file[:, 0].tolist() == [-1, -1, 7]
