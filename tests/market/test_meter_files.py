"""One known load, written in many ways. Each must read back the same, or be refused with its cause."""

import contextlib
import gzip
import io
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from workbook import workbook

from negawatt.market import MeterFileError, MeterWarning, inspect_meter, read_meter

START = datetime(2024, 2, 13)
STEP = timedelta(minutes=30)
HOUR = timedelta(hours=1)
KWH = [10 + (n * 37 % 23) + 0.25 for n in range(96)]
HEADER = "time,kWh"


def iso(t, v):
    return f"{t:%Y-%m-%d %H:%M},{v}"


def lines(header=HEADER, row=iso):
    return [header] * bool(header) + [row(START + n * STEP, v) for n, v in enumerate(KWH)]


def file(rows, encoding="utf-8"):
    return "\n".join(rows).encode(encoding)


def ending(t):
    """The date and end time of the interval that starts at t, with 24:00."""
    return f"{t:%Y-%m-%d}", f"{t + STEP:%H:%M}".replace("00:00", "24:00")


def comma(value):
    return str(value).replace(".", ",")


def by_day(header, separator=","):
    days = [[f"{START + timedelta(days=d):%Y-%m-%d}", *map(str, KWH[48 * d :][:48]), "999"] for d in (0, 1)]
    return ["Unit: kWh", *(separator.join(row) for row in (["Date", *header, "Total"], *days))]


def assert_is_the_load(data, **options):
    read = inspect_meter(data, **options)
    assert read.series.time_at(0).replace(tzinfo=None) == START
    assert read.series.interval == STEP
    np.testing.assert_allclose(read.series.kwh, KWH)
    return read


TIMES = [START + n * STEP for n in range(48)]
FORMS = {
    "iso": lines(),
    "newest first": [HEADER, *lines()[:0:-1]],
    "titles": ["Report", "Exported,2024-03-01", "Contract,500 kW", "Account,12345", "", *lines()],
    "total row": [*lines(), "Total,2000", "End of report"],
    "header repeated": [*lines()[:40], "", HEADER, *lines()[40:]],
    "overlapping exports": lines() + lines()[60:],
    "units row": ["Time,Load,Temperature", *lines(",kWh,°C", lambda t, v: f"{iso(t, v)},{t.hour}")],
    "unit in cells": lines("time,use", lambda t, v: f"{iso(t, v)} kWh"),
    "unit column": lines("time,value,unit", lambda t, v: f"{iso(t, v)},kWh"),
    "kW": lines("time,Demand (kW)", lambda t, v: iso(t, v * 2)),
    "camel case": lines("readAt,energyKwh"),
    "Wh with thousands": lines("time,Wh", lambda t, v: iso(t, f'"{v * 1000:,.1f}"')),
    "among others": lines(
        "Meter no.,time,Cost ($),Reactive kVArh,Export kWh,Import kWh,Max kW,Price ($/kWh)",
        lambda t, v: f"45123,{t},1.5,3,0,{v},99,0.3",
    ),
    "german": lines("Datum;Uhrzeit;Verbrauch [kWh]", lambda t, v: f"{t:%d.%m.%Y;%H:%M};{comma(v)}"),
    "von bis": lines("Datum;von;bis;kWh", lambda t, v: f"{t:%d.%m.%y;%H:%M};{t + STEP:%H:%M};{comma(v)}"),
    "sep line": ["sep=|", *lines("time|kWh", lambda t, v: f"{t}|{v}")],
    "spaces": lines("date time kWh", lambda t, v: f"{t}   {v}"),
    "american": lines(HEADER, lambda t, v: f"{t.month}/{t.day}/{t:%y %I:%M %p},{v}"),
    "month names": lines(HEADER, lambda t, v: f'"{t:%a, %b %d, %Y %H:%M}",{v}'),
    "oracle": lines(HEADER, lambda t, v: f"{t:%d-%b-%y %H.%M.%S},{v}".upper()),
    "korean": lines(
        "일시,사용량(㎾h)",
        lambda t, v: f"{t.year}. {t.month}. {t.day}. {'오후' if t.hour > 11 else '오전'} {t:%I:%M},{v}",
    ),
    "korean words": lines("일시,사용량(kWh)", lambda t, v: f"{t:%Y년 %m월 %d일 %H시 %M분},{v}"),
    "compact": lines(HEADER, lambda t, v: f"{t:%Y%m%d%H%M},{v}"),
    "compact apart": lines("date,time,kWh", lambda t, v: f"{t:%Y%m%d},{int(f'{t:%H%M}')},{v}"),
    "parts": lines("Year,Month,Day,Hour,Minute,kWh", lambda t, v: f"{t:%Y,%m,%d},{t.hour},{t.minute},{v}"),
    "periods": lines("Date,Period,kWh", lambda t, v: f"{t:%Y-%m-%d},{t.hour * 2 + t.minute // 30 + 1},{v}"),
    "24:00": lines("date,time,kWh", lambda t, v: f"{','.join(ending(t))},{v}"),
    "00:00 for 24:00": lines(HEADER, lambda t, v: f"{t:%Y-%m-%d} {t + STEP:%H:%M},{v}"),
    "ends of whole days": lines(HEADER, lambda t, v: iso(t + STEP, v)),
    "last minutes": lines(HEADER, lambda t, v: iso(t + timedelta(minutes=29), v)),
    "end before start": lines("End,Start,kWh", lambda t, v: f"{t + STEP},{t},{v}"),
    "range": lines("period,kWh", lambda t, v: f"{t} - {t + STEP},{v}"),
    "time range": lines("date,time,kWh", lambda t, v: f"{t:%Y-%m-%d,%H:%M}-{t + STEP:%H:%M},{v}"),
    "offset": lines(HEADER, lambda t, v: f"{t:%Y-%m-%dT%H:%M}-05:00,{v}"),
    "unix": lines("timestamp,kWh", lambda t, v: f"{t.replace(tzinfo=UTC).timestamp() * 1000:.0f},{v}"),
    "serial": lines(HEADER, lambda t, v: f"{(t - datetime(1899, 12, 30)) / timedelta(days=1):.5f},{v}"),
    "late by seconds": lines(HEADER, lambda t, v: f"{t + timedelta(seconds=v % 5)},{v}"),
    "bare midnight": lines(HEADER, lambda t, v: iso(t, v).replace(" 00:00", "")),
    "merged dates": lines(
        "date,time,kWh", lambda t, v: f"{t:%Y-%m-%d}" * (t.hour + t.minute == 0) + f",{t:%H:%M},{v}"
    ),
    "time first": lines(HEADER, lambda t, v: f"{t:%H:%M %d/%m/%Y},{v}"),
    "javascript": lines(HEADER, lambda t, v: f"{t:%a %b %d %Y %H:%M:%S} GMT+0900 (Korean Standard Time),{v}"),
    "time on day zero": lines("date,time,kWh", lambda t, v: f"{t:%Y-%m-%d 00:00,1899-12-30 %H:%M},{v}"),
    "date of revision": lines(
        "day,revision date,start,kWh", lambda t, v: f"{t:%Y-%m-%d},{t + 24 * HOUR:%Y-%m-%d},{t:%H:%M},{v}"
    ),
    "date of another matter": lines(
        "day,batch,start,kWh", lambda t, v: f"{t:%Y-%m-%d},{t + 24 * HOUR:%Y-%m-%d} 07:11,{t:%H:%M},{v}"
    ),
    "thousands": lines("일시,사용량(천kWh)", lambda t, v: iso(t, f"{v / 1000:.5f}")),
    "thousands in the title": ["(단위: 만kW)", *lines("일시,수요", lambda t, v: iso(t, f"{v / 5000:.6f}"))],
    "no thousands": lines("일시,인천 kWh"),
    "mean and extremes": lines("time,Max kW,15 min kW,Min kW", lambda t, v: f"{t},99,{v * 2},1"),
    "contract": lines("일시,계약전력(kW),최대수요(kW)", lambda t, v: f"{t},99,{v * 2}"),
    "unit in a kind": lines("MPRN,Value,Type,Time", lambda t, v: f"10012345678,{v * 2},Import (kW),{t}"),
    "day and night": lines(
        "time,kind,kWh", lambda t, v: f"{t},Use {t.hour // 12},{v}\n{t},Export {t.hour // 12},1"
    ),
    "worded columns": by_day([f"{t:%I:%M %p} kWh Usage" for t in TIMES]),
    "a column for each day": [
        "kWh,2024-02-13,2024-02-14,Mean",
        *(f"{t:%H:%M},{KWH[n]},{KWH[n + 48]},1" for n, t in enumerate(TIMES)),
        "Total,999,999,9",
    ],
    "channels": lines("time,flow,kWh", lambda t, v: f"{t},Export,1\n{t},Import,{v}"),
    "register": [
        "time,Cumulative kWh",
        *(iso(START + n * STEP, 50_000 + sum(KWH[:n])) for n in range(97)),
    ],
    "a row a day, starts": by_day([f"{t:%H:%M}" for t in TIMES]),
    "a row a day, ends": by_day([f"{t + STEP:%H:%M}" for t in TIMES], "\t"),
    "a row a day, ranges": by_day([f"{t:%H:%M}~{ending(t)[1]}" for t in TIMES]),
    "a row a day, numbers": by_day([str(n) for n in range(1, 49)], ";"),
    "a row a day, names": by_day([f"HH{n:02}" for n in range(1, 49)]),
}
for name in ("a row a day, starts", "a row a day, names", "among others"):
    FORMS[f"{name}, right to left"] = [",".join(row.split(",")[::-1]) for row in FORMS[name]]


@pytest.mark.parametrize("form", FORMS)
def test_reads_without_flags(form):
    assert set(assert_is_the_load(file(FORMS[form])).assumptions) <= {"tz"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp949"])
def test_korean_headers_in_each_encoding(encoding):
    rows = lines("일시,무효전력,사용량(kWh)", lambda t, v: f"{t},7,{v}")
    assert "사용량" in assert_is_the_load(file(rows, encoding)).read_as["column"]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Énergie (kWh)"), ("cp1251", "Потребление кВт·ч"), ("cp932", "使用量(kWh)")],
)
def test_windows_code_pages(encoding, name):
    assert name in assert_is_the_load(file(lines(f"time,{name}"), encoding)).read_as["column"]


def test_archives_and_paths(tmp_path):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as members:
        members.writestr("usage.csv", file(lines()))
    assert_is_the_load(archive.getvalue())
    (path := tmp_path / "misnamed.xlsx").write_bytes(gzip.compress(file(lines())))
    assert_is_the_load(path)


def test_workbooks():
    stamped = [["Site report"], [], ["Time", "kWh"], *([START + n * STEP, v] for n, v in enumerate(KWH))]
    assert_is_the_load(workbook(Notes=[["Printed", datetime(2024, 3, 1)]], Data=stamped))
    apart = [[START + timedelta(days=n // 48), (n % 48 + 1) * STEP, v] for n, v in enumerate(KWH)]
    assert_is_the_load(workbook(Data=[["Date", "Time", "kWh"], *apart]))
    with pytest.raises(MeterFileError, match="--sheet"):
        read_meter(workbook(A=stamped, B=stamped))
    assert_is_the_load(workbook(A=stamped[:9], B=stamped), sheet="B")
    thousandths = [["Time", "kWh"], [START, 1.234], [START + STEP, 567]]
    assert read_meter(workbook(Data=thousandths), stamp="start").kwh.tolist() == [1.234, 567]


def with_line(number, text):
    rows = lines()
    rows[number - 1] = text
    return rows


OPEN = {
    "unit": (lines("time,load"), {"unit": "kwh"}),
    "column": (lines("time,A kWh,B kWh", lambda t, v: f"{t},1,{v}"), {"column": "b"}),
    "select": (lines("meter,time,kWh", lambda t, v: f"17,{t},1\n18,{t},{v}"), {"select": "18"}),
    "decimal": (lines("time\tWh", lambda t, v: f"{t}\t{v * 1000:,.0f}"), {"decimal": "."}),
    "register": (["time,kWh", *FORMS["register"][1:]], {"register": True}),
    "duplicates": (lines(HEADER, lambda t, v: iso(t, 1)) + lines()[1:], {"duplicates": "last"}),
}


@pytest.mark.parametrize("option", OPEN)
def test_an_open_matter_names_the_flag_that_settles_it(option):
    rows, options = OPEN[option]
    with pytest.raises(MeterFileError, match=f"--{option}") as refusal:
        read_meter(file(rows))
    assert refusal.value.option == option
    assert_is_the_load(file(rows), **options)


@pytest.mark.parametrize("header", ["Energy (1000 kWh)", "kWh x 1000", "Usage,Peak demand (kW)"])
def test_a_doubtful_unit_is_asked_for(header):
    rows = lines(f"time,{header}", lambda t, v: iso(t, f"{v / 1000:.5f}") + ",99" * ("," in header))
    with pytest.raises(MeterFileError, match="--unit"):
        read_meter(file(rows))
    assert_is_the_load(file(rows), unit="MWh")


def test_a_column_may_say_that_the_stamps_are_in_utc():
    rows = lines("start,Time Zone,kWh", lambda t, v: f"{t - 9 * HOUR},UTC,{v}")
    assert_is_the_load(file(rows), tz="Asia/Seoul")


def test_a_mark_of_doubt_is_passed_on():
    rows = lines("time,kWh,notes", lambda t, v: f"{iso(t, v)},{'* Estimated' * (t == START)}")
    assert assert_is_the_load(file(rows)).notes == ("marked '* Estimated', and read as written: line 2",)


@pytest.mark.parametrize("place", ['r="XFD1048576"', "r='xfd1048576'", 'r="B99999999"'])
def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_loaded(place):
    packed = io.BytesIO(workbook(Data=[["Time", "kWh"], [START, 1]]))
    with zipfile.ZipFile(packed, "a") as archive:
        archive.writestr("xl/other.xml", f"<row><c {place}><v>1</v></c></row>")
    with pytest.raises(MeterFileError, match="stray cells"):
        read_meter(packed.getvalue())


def open_document(rows):
    names = "office", "table"
    spaces = " ".join(f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in names)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><table:table table:name="Data">{"".join(rows)}'
            "</table:table></office:document-content>",
        )
    return packed.getvalue()


def test_an_open_document_sheet_is_read_unless_it_is_huge(monkeypatch):
    monkeypatch.setattr("negawatt.market._reader._workbook._MAX_MEMORY", 2**27)  # reached sooner

    def row(*texts, down=1, across=1):
        cell = f'<table:table-cell table:number-columns-repeated="{across}" office:value-type="string"'
        cells = "".join(f'{cell} office:string-value="{text}"/>' for text in texts)
        return f'<table:table-row table:number-rows-repeated="{down}">{cells}</table:table-row>'

    rows = [row(*line.split(",")) for line in lines()]
    assert_is_the_load(open_document(rows))
    with pytest.raises(MeterFileError, match="stray cells"):
        read_meter(open_document([*rows, row("x", across=1000), row("x", down=90_000)]))


def test_a_huge_sheet_without_cell_references_is_refused():
    packed, cell = io.BytesIO(), "<c><v>1</v></c>"
    rows = f"<row>{cell * 16_000}</row>" + f"<row>{cell}</row>" * 20_000
    with zipfile.ZipFile(io.BytesIO(workbook(Data=[]))) as empty, zipfile.ZipFile(packed, "w") as archive:
        for name in empty.namelist():
            archive.writestr(name, empty.read(name).replace(b"<sheetData>", f"<sheetData>{rows}".encode()))
    with pytest.raises(MeterFileError, match="stray cells"):
        read_meter(packed.getvalue())


def test_day_or_month_first():
    def days(count):
        return file(
            [HEADER, *(f"{datetime(2024, 2, 1) + n * HOUR:%d/%m/%Y %H:%M},1" for n in range(24 * count))]
        )

    with pytest.raises(MeterFileError, match="--date-order dmy or --date-order mdy"):
        read_meter(days(1))
    assert read_meter(days(1), date_order="mdy").time_at(0).month == 1
    with pytest.warns(MeterWarning, match="day first, since only then do the days follow"):
        assert len(read_meter(days(5))) == 120
    with pytest.raises(MeterFileError, match=r"line 290: '13/02/2024 00:00' is no real date .* month first"):
        read_meter(days(13), date_order="mdy")


def test_an_unknown_stamp_side_is_not_silent():
    part = file([HEADER, *lines()[5:40]])
    with pytest.warns(MeterWarning, match="--stamp"):
        as_start = read_meter(part)
    assert as_start.start - read_meter(part, stamp="end").start == STEP


@pytest.mark.parametrize(
    ("line", "text", "cause"),
    [
        (30, "2024-02-13 14:00,12x", "'12x' is not a number"),
        (30, "2024-02-13 14:00,inf", "'inf' is not a number"),
        (30, '2024-02-13 14:00,"12,5"', "decimal mark"),
        (30, "2024-02-13 14:00,12,5", "more values than names"),
        (30, "2024-02-13 14:00,12 MWh", "the unit is 'MWh'"),
        (30, "2024-02-30 14:00,12", "no real date"),
        (30, "2024-02-13 25:00,12", "not a date and time"),
        (30, "2024-02-13 14:07,12", "off the 30-minute grid"),
        (30, ",12", "not a date and time"),
        (3, "yesterday,12", "not a date and time"),
    ],
)
def test_a_bad_row_is_reported_with_its_line(line, text, cause):
    with pytest.raises(MeterFileError, match=f"line {line}: .*{cause}"):
        read_meter(file(with_line(line, text)))
    read = inspect_meter(file(with_line(line, text)), skip_bad_rows=True)
    assert list(read.bad_rows) == [line]
    assert np.flatnonzero(np.isnan(read.series.kwh)).tolist() == [line - 2]


@pytest.mark.parametrize("text", ["", "2024-02-13 14:00,", "2024-02-13 14:00,?", "2024-02-13 14:00,#N/A"])
def test_a_gap_stays_a_gap_until_asked(text):
    series = read_meter(file(with_line(30, text)))
    assert [(start.hour, end.minute) for start, end in series.gaps()] == [(14, 30)]
    assert series.fill_gaps(STEP).kwh[28] == (KWH[27] + KWH[29]) / 2


def test_a_disputed_stamp_is_missing():
    read = inspect_meter(file([*lines(), "2024-02-13 14:00,99"]))
    assert read.series.readings == 95
    assert "lines 30, 98" in read.assumptions["duplicates"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"time,kWh\n", "no readings"),
        (b'[{"time": 1}]', "JSON"),
        (bytes(range(256)) * 9, "no readings|not text"),
        (gzip.compress(file(lines()))[:99], "damaged"),
        (gzip.compress(b"0" * (64 * 2**20 + 1), 1), "limit of 64 MiB"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "DOCTYPE"),
        (b"time,kWh" + b"," * 5000, "line 1: has 5,002 cells"),
        (b"<feed/>", "no IntervalBlock"),
        (b"date,kWh\n2024-02-13,5\n2024-02-14,6\n2024-02-15,4", "1 to 60"),
        (file(with_line(30, '2024-02-13 14:00,"12')), "line 30: a quotation mark"),
        (file(lines("time,therms")), "active energy"),
        (file(lines()[:48] + lines()[49::2]), "60 minutes apart, and elsewhere 30"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(data, cause):
    with pytest.raises(MeterFileError, match=cause):
        read_meter(data)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("stamp", ["start", "end", "end on the old clock"])
@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("America/Los_Angeles", "2024-03-10"),
        ("America/Los_Angeles", "2024-11-03"),
        ("Europe/Berlin", "2024-10-27"),
        ("Australia/Sydney", "2024-04-07"),
    ],
)
def test_clock_changes(name, day, stamp, newest_first):
    tz = ZoneInfo(name)
    first = datetime.fromisoformat(day).replace(tzinfo=tz).astimezone(UTC) - 6 * HOUR
    written = {
        "start": lambda t: t.astimezone(tz),
        "end": lambda t: (t + STEP).astimezone(tz),
        "end on the old clock": lambda t: t.astimezone(tz) + STEP,
    }[stamp]
    rows = [iso(written(first + n * STEP), v) for n, v in enumerate(KWH)]
    data, side = file([HEADER, *rows[:: -1 if newest_first else 1]]), stamp.split()[0]
    series = read_meter(data, tz=name, stamp=side)
    assert (series.start, series.kwh.tolist()) == (first, KWH)
    without_zone = inspect_meter(data, stamp=side)
    assert (without_zone.series.total_kwh, without_zone.zone_known) == (sum(KWH), False)


def test_offsets_in_stamps_give_the_clock():
    tz, first = ZoneInfo("Europe/Berlin"), datetime(2024, 10, 26, tzinfo=UTC)
    moments = [(first + n * STEP).astimezone(tz).isoformat() for n in range(96)]
    series = read_meter(file(["start,kWh", *(f"{moment},1" for moment in moments)]))
    assert [series.time_at(n).isoformat() for n in range(96)] == moments


@pytest.mark.parametrize(("day", "hours"), [("2024-03-10", 23), ("2024-11-03", 25)])
def test_numbered_hours_of_a_short_or_long_day(day, hours):
    days = [(datetime.fromisoformat(day) + timedelta(days=n), 24 if n else hours) for n in (-1, 0, 1)]
    rows = [f"{date:%Y-%m-%d},{hour + 1},{KWH[hour]}" for date, count in days for hour in range(count)]
    data = file(["Date,HE,MW", *rows])
    assert read_meter(data, tz="America/New_York").kwh.tolist() == [
        v * 1000 for v in KWH[:24] + KWH[:hours] + KWH[:24]
    ]


def test_a_file_that_ignores_its_zones_clock_change_loses_nothing():
    rows = [iso(datetime(2024, 3, 30) + n * STEP, v) for n, v in enumerate(KWH)]
    with pytest.warns(MeterWarning, match="taken not to change"):
        assert read_meter(file([HEADER, *rows]), tz="Europe/Berlin").kwh.tolist() == KWH


def green_button(*channels):
    entries = ""
    for flow, scale in channels:
        readings = "".join(
            f"<IntervalReading><timePeriod><duration>1800</duration><start>{1707782400 + 1800 * n}</start>"
            f"</timePeriod><value>{v * scale:.0f}</value></IntervalReading>"
            for n, v in enumerate(KWH)
        )
        entries += (
            f"<ReadingType><flowDirection>{flow}</flowDirection><powerOfTenMultiplier>1</powerOfTenMultiplier>"
            f"<uom>72</uom></ReadingType><IntervalBlock>{readings}</IntervalBlock>"
        )
    return f'<feed xmlns="http://naesb.org/espi">{entries}</feed>'.encode()


def test_green_button_reads_what_was_delivered():
    feed = green_button((19, 4), (1, 100))
    assert "received" in assert_is_the_load(feed).notes[0]
    assert read_meter(feed, tz="UTC", select="received").total_kwh == pytest.approx(sum(KWH) / 25)


@settings(max_examples=25)
@given(st.permutations([*lines()[1:30], *lines()[33:], "2024-02-13 01:00,99", lines()[7]]))
def test_the_order_of_rows_changes_nothing(rows):
    expected = np.array(KWH)
    expected[[2, 29, 30, 31]] = np.nan
    series = inspect_meter(file([HEADER, *rows])).series
    assert series.time_at(0).replace(tzinfo=None) == START
    np.testing.assert_array_equal(series.kwh, expected)


@settings(max_examples=60)
@given(
    st.sampled_from(sorted(FORMS)),
    st.integers(0, 600),
    st.integers(0, 30),
    st.text('09,;:-/."\n aT', max_size=4),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(form, position, cut, insert):
    text = "\n".join(FORMS[form][:14])
    with contextlib.suppress(MeterFileError):
        assert inspect_meter((text[:position] + insert + text[position + cut :]).encode()).series.readings
