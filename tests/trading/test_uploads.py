"""One spreadsheet brings a portfolio, and one file its history."""

import asyncio
import io
import zipfile
from datetime import date
from decimal import Decimal

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at, series
from workbook import workbook

from negawatt.trading import MeterQuery, UploadOptions
from negawatt.vtn import Conflict

PRINT = "AB:" * 9 + "CD"
PORTFOLIO = f"""Our sites
Site ID;Name;Customer ID;Customer name;VEN ID;VEN fingerprint;Meter point;Capacity (kW);Resource ID;\
Share;Owner
a;Mühle;north;North Ltd;ven-a;{PRINT};M-1;1.500,5;west;80%;x
b;=Shop;north;;ven-b;;M-2;20;west;0,5;x
c;No customer;south;;ven-c;;M-3;20;west;;x
d;Same print;north;;ven-d;{PRINT};M-4;20;;;x
a;Twice;north;;ven-a;;M-1;7;;;x
e;Bad share;north;;ven-e;;M-5;20;west;80;x
f;Shared meter;north;;ven-b;;M-2;20;;;x
g;Other name;north;South Ltd;ven-g;;M-6;20;;;x
h;No contract;north;;ven-h;;M-7;5;;;x
Total;;;;;;;1.632,5;;;
""".encode("cp1252")


async def checked(firm, kind, file, **options):
    status, upload = await firm.call("POST", f"/uploads/{kind}", data=file, params=options)
    assert (status, upload["status"]) == (201, "checking"), upload
    return await state_of(firm, upload["id"])


async def imported(firm, upload):
    assert (await firm.call("POST", f"/uploads/{upload['id']}/confirm"))[0] == 200
    return await state_of(firm, upload["id"])


async def state_of(firm, id):
    await firm.clock.settle()
    _, rows = await firm.call("GET", f"/uploads/{id}/rows?limit=1000")
    return (await firm.call("GET", f"/uploads/{id}"))[1] | {
        "by_row": {row["source"]: row for row in rows["items"]}
    }


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def hours(*values, separator=",", before=()):
    stamps = (f"{at(hour - 48):%Y-%m-%d %H:%M}" for hour in range(48))
    return "".join(separator.join([*before, stamp, *values]) + "\n" for stamp in stamps)


async def kwh_of(firm, site_id):
    data = await firm.trading.metering.data(
        OPERATOR, site_id, MeterQuery(start=at(-48), end=at(0), minutes=60)
    )
    return {each.kwh and round(each.kwh, 6) for each in data.values}


async def test_a_portfolio_is_previewed_by_row_and_its_good_rows_imported(database):
    async with Aggregator(database) as firm:
        portfolio = firm.trading.portfolio
        upload = await checked(firm, "portfolio", PORTFOLIO, entry_test_waiver="a pilot")
        errors = {source: row["text"] for source, row in upload["by_row"].items() if row["status"] == "error"}
        assert {source: text.partition(":")[0] for source, text in errors.items()} == {
            "line 5": "customer_id",
            "line 6": "ven_fingerprint",
            "line 7": "id",
            "line 8": "share",
            "line 9": "meter_point",
            "line 10": "customer_id",
        }
        adds = {"customers": 1, "vens": 3, "sites": 3, "resources": 1, "contracts": 2}
        assert (upload["status"], upload["rows"], upload["rows_done"], upload["adds"]) == (
            "checked",
            9,
            9,
            adds,
        )
        assert "owner" in " ".join(upload["notes"]).lower()
        assert not (await portfolio.sites(OPERATOR)).items and not (await firm.vtn.list_vens()).items

        await firm.restart()
        portfolio = firm.trading.portfolio
        upload = await imported(firm, upload)
        assert (upload["status"], upload["adds"], upload["counts"]) == (
            "imported",
            adds,
            {"imported": 3, "error": 6},
        )
        sites = [(each.id, each.name, each.capacity_kw) for each in await portfolio.sites(OPERATOR)]
        assert sites == [("a", "Mühle", 1500.5), ("b", "=Shop", 20), ("h", "No contract", 5)]
        terms = [(c.site_id, float(c.share), str(c.end)) for c in await portfolio.contracts(OPERATOR)]
        assert terms == [("a", 0.8, "2018-07-19"), ("b", 0.5, "2018-07-19")]
        assert (await firm.vtn.get_ven("ven-a")).fingerprint == PRINT

        await firm.clock.advance(24 * HOUR)
        again = await checked(firm, "portfolio", PORTFOLIO)
        assert (again["counts"], again["adds"]) == ({"unchanged": 3, "error": 6}, {})
        await firm.clock.advance(7 * 24 * HOUR)
        with pytest.raises(Conflict, match="discarded"):
            await firm.trading.uploads.confirm(OPERATOR, again["id"])
        for kind, file in (
            ("portfolio", b"id,kw\n1,2\n"),
            ("portfolio", b"\0\xff"),
            ("history", b"PK\x03\x04x"),
        ):
            failed = await checked(firm, kind, file)
            assert failed["status"] == "failed" and failed["problem"]


async def test_a_contract_waits_for_the_entry_test_unless_that_is_waived(firm):
    file = b"id,name,customer_id,customer_name,ven_id,meter_point,capacity_kw\na,A,c,C,a,m,5\nb,B,c,C,b,m,5\n"
    upload = await imported(firm, await checked(firm, "portfolio", file, resource_id="pool"))
    assert (upload["counts"], upload["adds"].get("contracts")) == ({"warning": 2}, None)
    for site_id, days in (("a", 100), ("b", 20)):
        await firm.trading.metering.import_history(
            OPERATOR, site_id, series(at(-24 * days), [50] * 24 * days)
        )
    upload = await imported(firm, await checked(firm, "portfolio", file, resource_id="pool"))
    (contract,) = await firm.trading.portfolio.contracts(OPERATOR)
    assert (contract.site_id, contract.entry_test.passed) == ("a", True)
    assert "import more history" in upload["by_row"]["line 3"]["text"]


async def test_history_comes_as_a_zip_a_long_table_or_a_wide_one(firm):
    await imported(firm, await checked(firm, "portfolio", PORTFOLIO))
    header = "start,kWh\n"
    archive = {
        "july/a.csv": header + hours("1.5"),
        "M-2.CSV": header + hours("2.5"),
        "h.csv": "nothing here",
        "stranger.csv": header + hours("3.5"),
        "__MACOSX/._a.csv": "x",
    }
    long = "Site ID;Start;kWh\n" + "".join(
        hours(kwh, separator=";", before=[name]) for name, kwh in (("a", "1,75"), ("x", "9"), ("M-2", "2,75"))
    )
    wide = "Start,x (kWh),a (kWh),b (kWh),y (kWh)\n" + hours("9.5", "2.25", "3.25", "9.5")
    for file, errors, a, b in (
        (zipped(archive), 2, 1.5, 2.5),
        (long.encode("utf-16"), 1, 1.75, 2.75),
        (wide, 2, 2.25, 3.25),
    ):
        before, upload = await kwh_of(firm, "a"), await checked(firm, "history", file)
        assert (upload["counts"]["error"], upload["adds"]) == (errors, {"readings": 96}), upload
        assert await kwh_of(firm, "a") == before
        upload = await imported(firm, upload)
        assert (await kwh_of(firm, "a"), await kwh_of(firm, "b")) == ({a}, {b})
        assert sum(row["import_id"] is not None for row in upload["by_row"].values()) == 2
    assert (await checked(firm, "history", wide))["counts"] == {"unchanged": 2, "error": 2}
    assert (await firm.call("POST", "/uploads/history?tz=Mars", data=wide))[0] == 422


async def test_an_import_that_loses_commits_adds_everything_once(firm, monkeypatch):
    uploads = firm.trading.uploads
    history = zipped({f"{name}.csv": "start,kWh\n" + hours("1.5") for name in "abh"})
    for kind, file in (("portfolio", PORTFOLIO), ("history", history)):
        upload = await uploads.add(OPERATOR, kind, file, UploadOptions(entry_test_waiver="a pilot"))
        await firm.clock.settle()
        write, writes = firm.vtn.database.write, []

        async def lose_the_answer(work, write=write, writes=writes):
            result = await write(work)
            writes.append(work.__module__.startswith("negawatt.trading"))
            if writes[-1] and sum(writes) == 3:  # the first that stores sites or readings
                raise ConnectionError("lost after the commit")
            return result

        with monkeypatch.context() as patch:
            patch.setattr(firm.vtn.database, "write", lose_the_answer)
            await uploads.confirm(OPERATOR, upload.id)
            await firm.clock.settle()
        assert (await uploads.get(OPERATOR, upload.id)).status == "importing"
        await firm.clock.advance(5 * MINUTE)
        assert (await uploads.get(OPERATOR, upload.id)).status == "imported"
    assert len((await firm.trading.portfolio.contracts(OPERATOR)).items) == 2
    assert sorted(each.site_id for each in await firm.trading.metering.imports(OPERATOR)) == ["a", "b", "h"]


async def test_a_portfolio_is_read_as_excel_saves_it_in_other_countries(firm):
    header = (
        "id;name;customer_id;customer_name;capacity_kw;resource_id;share;contract_start;direct_control\r\n"
    )
    files = [
        ('de;"Bäckerei\nMüller";de;x;1,5;r;90\xa0%;01.07.2017;WAHR', "cp1252", {}),
        ("jp;東京倉庫;jp;x;1.5;r;0.9;2017/7/1;TRUE", "cp932", {}),
        ("ru;Склад;ru;x;1,5;r;0,9;01/07/2017;ИСТИНА", "cp1251", {"encoding": "cp1251", "date_order": "dmy"}),
    ]
    for line, encoding, options in files:
        file = f"{header}{line}\r\n1,23457E+11;x;de;;1;;;;".encode(encoding)
        upload = await checked(firm, "portfolio", file, entry_test_waiver="a pilot", **options)
        assert "format it as text" in list(upload["by_row"].values())[-1]["text"]
        await imported(firm, upload)
    portfolio = firm.trading.portfolio
    assert [site.name for site in await portfolio.sites(OPERATOR)] == ["Bäckerei Müller", "東京倉庫", "Склад"]
    terms = [(c.capacity_kw, c.share, c.start, c.direct_control) for c in await portfolio.contracts(OPERATOR)]
    assert terms == [(1.5, Decimal("0.9"), date(2017, 7, 1), True)] * 3
    assert (await firm.call("POST", "/uploads/portfolio?encoding=hex", data=file))[0] == 422


async def test_history_is_found_in_a_desktops_zip_and_in_a_workbook_and_takes_a_multiplier(firm):
    await imported(firm, await checked(firm, "portfolio", PORTFOLIO))
    archive = {name: "start,kWh\n" + hours(kwh) for name, kwh in [("a.csv", "1"), ("A (1).CSV", "2")]}
    archive["m-2_2017-07.csv"] = "start,kWh\n" + hours("3")
    archive |= dict.fromkeys(["Thumbs.db", "a/desktop.ini", "~$b.xlsx", "a/.DS_Store", "ab_2017-07.csv"], "x")
    upload = await imported(firm, await checked(firm, "history", zipped(archive), multiplier=40))
    assert upload["counts"] == {"imported": 3, "error": 1}
    assert (await kwh_of(firm, "a"), await kwh_of(firm, "b")) == ({80}, {120})
    assert (
        "overlaps a.csv" in (await checked(firm, "history", zipped(archive)))["by_row"]["A (1).CSV"]["text"]
    )

    rows = [[at(hour - 48).replace(tzinfo=None), 70, 110] for hour in range(48)]
    await imported(firm, await checked(firm, "history", workbook(S=[["Start", "b (kWh)", "a (kWh)"], *rows])))
    assert (await kwh_of(firm, "a"), await kwh_of(firm, "b")) == ({110}, {70})


async def test_an_import_goes_on_after_a_restart(firm, monkeypatch):
    monkeypatch.setattr("negawatt.trading._uploads._history_work._METERS_AT_ONCE", 2)
    await imported(firm, await checked(firm, "portfolio", PORTFOLIO))
    archive = {f"{name}.csv": "start,kWh\n" + hours("1.5") for name in "abh"}
    upload, has_stored = await checked(firm, "history", zipped(archive)), asyncio.Event()
    import_file = firm.trading.metering.import_file

    async def die_after_the_last(caller, site_id, *more, **options):
        record = await import_file(caller, site_id, *more, **options)
        if site_id == "h":
            has_stored.set()
            raise asyncio.CancelledError
        return record

    monkeypatch.setattr(firm.trading.metering, "import_file", die_after_the_last)
    await firm.trading.uploads.confirm(OPERATOR, upload["id"])
    await has_stored.wait()
    await firm.restart()
    await firm.clock.advance(10 * MINUTE)
    upload = await state_of(firm, upload["id"])
    assert (upload["status"], upload["counts"], upload["adds"]) == (
        "imported",
        {"imported": 3},
        {"readings": 144},
    )
    assert len((await firm.trading.metering.imports(OPERATOR)).items) == 3


async def test_a_huge_or_damaged_file_in_a_zip_spoils_only_its_own_row(firm, monkeypatch):
    monkeypatch.setattr("negawatt.trading._uploads._history_file.LARGEST_METER_FILE", 1200)
    await imported(firm, await checked(firm, "portfolio", PORTFOLIO))
    files = {
        f"{name}.csv": "start,kWh\n" + hours(kwh)
        for name, kwh in zip("abh", ("1", "2.00000000", "3.5"), strict=True)
    }
    upload = await checked(firm, "history", zipped(files).replace(b",3.5", b",4.5", 1))
    assert [row["status"] for row in upload["by_row"].values()] == ["ready", "error", "error"]
    assert (
        "is over" in upload["by_row"]["b.csv"]["text"],
        "damaged" in upload["by_row"]["h.csv"]["text"],
    ) == (True, True)
    cut_short = await checked(firm, "history", zipped(files)[:-30])
    assert (cut_short["status"], "cut short" in cut_short["problem"]) == ("failed", True)
