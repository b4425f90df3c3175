"""Meter files with several channels, totals, registers or steps, each as text and as a workbook."""

import csv
import json
import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from click.testing import CliRunner
from nemreader import NEMFile
from reference import shared
from workbook import workbook

from negawatt.cli import main
from negawatt.market import MeterFileError, inspect_meter, read_meter

START, HOUR = datetime(2024, 2, 13), timedelta(hours=1)
LOAD = [1 + (n * 37 % 23) / 4 for n in range(48)]
EXPORT = [(n * 11 % 7) / 2 for n in range(48)]
NET = np.subtract(LOAD, EXPORT)


def stamp(hours):
    return f"{START + hours * HOUR:%Y-%m-%d %H:%M}"


def table(header, cells, titles=()):
    """A row for each hour: `cells` takes its load and export, and whether it is day."""
    rows = [[stamp(n), *cells(LOAD[n], EXPORT[n], 7 <= n % 24 < 23)] for n in range(48)]
    return [*titles, ["Start", *header], *rows]


def stacked(header, cells):
    rows = [[stamp(n), *row] for n in range(48) for row in cells(LOAD[n], EXPORT[n], 7 <= n % 24 < 23)]
    return [["Start", *header], *rows]


def text(rows):
    return "\n".join(",".join(map(str, row)) for row in rows).encode()


def assert_reads(data, expected=LOAD, **options):
    file = inspect_meter(data, **options)
    assert (file.series.time_at(0).replace(tzinfo=None), file.series.interval) == (START, HOUR)
    np.testing.assert_allclose(file.series.kwh, expected, atol=1e-9)
    return file


def block(title, header, values):
    return [[title], ["Account", 4711], ["Start", header], *([stamp(n), v] for n, v in enumerate(values))]


TWO_WAY = {
    **{
        f"{a} and {b}": table([f"{b} kWh", f"{a} kWh"], lambda v, x, day: [x, v])
        for a, b in [
            ("A+", "A-"),
            ("+A", "-A"),
            ("AE", "AS"),
            ("AI", "AE"),
            ("Del", "Rec"),
            ("1-1:1.29.0", "1-1:2.29.0"),
            ("Bezug", "Lieferung"),
            ("Afname", "Injectie"),
            ("Received from grid", "Delivered to grid"),
            ("Energia prelevata", "Energia immessa"),
        ]
    },
    "with net and reactive": table(["Net kWh", "R+", "A+ kWh", "A- kWh"], lambda v, x, day: [v - x, 3, v, x]),
    "export below 0": table(["Import kWh", "Export kWh"], lambda v, x, day: [v, -x]),
    "rows of streams": stacked(["Suffix", "kWh"], lambda v, x, day: [["E1", v], ["B1", x]]),
    "tariff columns": table(
        ["Import T1 kWh", "Import T2 kWh", "Export T1 kWh", "Export T2 kWh"],
        lambda v, x, day: [v * day, v * (not day), x * day, x * (not day)],
    ),
    "blank tariff columns": table(
        ["Peak kWh", "Off-peak kWh", "Feed-in kWh"], lambda v, x, day: [v, "", x] if day else ["", v, x]
    ),
    "phases": table(
        ["L1 kW", "L2 kW", "L3 kW", "Voltage L1", "Voltage L2", "Returned kW"],
        lambda v, x, day: [v / 2, v / 4, v / 4, 230, 231, x],
    ),
    "phases and their total": table(
        ["Phase A kWh", "Phase B kWh", "Total kWh", "Export kWh"], lambda v, x, day: [v / 2, v / 2, v, x]
    ),
    "rows of tariffs": stacked(
        ["Register", "kWh"],
        lambda v, x, day: [
            [f"{way} {'Dag' if day else 'Nacht'}", k] for way, k in (("Afname", v), ("Injectie", x))
        ],
    ),
    "rows of phases": stacked(
        ["Channel", "kWh"], lambda v, x, day: [["L1", v / 2], ["L2", v / 2], ["A-", x]]
    ),
    "blocks by header": block("Meter", "Received kWh", EXPORT) + block("Meter", "Delivered kWh", LOAD),
    "blocks by title": block("Energy exported", "kWh", EXPORT) + block("Energy consumed", "kWh", LOAD),
}


@pytest.mark.parametrize("form", TWO_WAY)
def test_import_and_export_are_read_apart_or_netted(form):
    data = text(TWO_WAY[form])
    file = assert_reads(data)
    assert file.has_export and file.left_out and not file.assumptions
    assert_reads(data, EXPORT, flow="export")
    assert_reads(data, -NET, flow="output")
    assert len(assert_reads(data, NET, flow="net").left_out) < len(file.left_out)


@pytest.mark.parametrize("form", ["A+ and A-", "blank tariff columns", "rows of tariffs", "blocks by title"])
def test_a_workbook_is_read_as_text_is(form):
    assert_reads(workbook(Data=TWO_WAY[form]), NET, flow="net")


def test_sheets_may_be_channels():
    sheets = {
        name: table(["kWh"], cells)
        for name, cells in (("Export", lambda v, x, d: [x]), ("Import", lambda v, x, d: [v]))
    }
    assert_reads(workbook(**sheets), NET, flow="net")
    assert_reads(workbook(Export=sheets["Import"]))  # a download's usual name


def test_each_of_several_meters_is_netted_with_its_own_export():
    rows = stacked(
        ["Meter", "Flow", "kWh"],
        lambda v, x, day: [[17, "Import", 9], [17, "Export", 8], [170, "Import", v], [170, "Export", x]],
    )
    with pytest.raises(MeterFileError, match="--select") as refusal:
        read_meter(text(rows))
    assert refusal.value.choices == ("17 Import", "170 Import")
    assert_reads(text(rows), NET, select="170 Import", flow="net")
    assert_reads(text(rows), [1] * 48, select="17", flow="net")


def test_a_gap_in_one_phase_is_a_gap_in_the_sum():
    rows = table(["L1 kWh", "L2 kWh"], lambda v, x, day: [v / 2, v / 2])
    rows[6][1] = "-"
    assert_reads(text(rows), [*LOAD[:5], np.nan, *LOAD[6:]])


def test_a_column_that_may_be_one_more_tariff_is_not_left_in_silence():
    data = text(table(["Usage day", "Usage night", "Boost"], lambda v, x, day: [v / 4, v / 4, v / 2]))
    assert "'Boost' (4)" in inspect_meter(data, unit="kWh").assumptions["column"]
    assert_reads(data, unit="kWh", column="2,3,4")


def test_subtracting_generation_is_an_assumption():
    data = text(table(["Consumption kWh", "Solar production kWh"], lambda v, x, day: [v, x]))
    assert "flow" in assert_reads(data, NET, flow="net").assumptions


def feed(*channels):
    """Green Button XML from the fields of each ReadingType, and its (hour, hours, kWh) readings."""
    entries = ""
    for fields, readings in channels:
        kind = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
        entries += f"<ReadingType>{kind}<uom>72</uom></ReadingType><IntervalBlock>"
        for hour, hours, kwh in readings:
            entries += (
                f"<IntervalReading><timePeriod><duration>{hours * 3600:.0f}</duration><start>"
                f"{1707782400 + hour * 3600:.0f}</start></timePeriod>"
                f"<value>{kwh * 1000}</value></IntervalReading>"
            )
        entries += "</IntervalBlock>"
    return f'<feed xmlns="http://naesb.org/espi">{entries}</feed>'.encode()


def hourly(values):
    return [(n, 1, kwh) for n, kwh in enumerate(values)]


HALVES = [(n + half, 0.5, kwh / 2) for n, kwh in enumerate(LOAD) for half in (0, 0.5)]
FEEDS = {
    "daily totals beside": [({}, hourly(LOAD)), ({}, [(0, 24, 99), (24, 24, 99)])],
    "a total among the readings": [({}, [*hourly(LOAD), (0, 48, 999)])],
    "tariffs": [({"tou": 1}, hourly(LOAD)[::2]), ({"tou": 2}, hourly(LOAD)[1::2])],
    "phases": [({"phase": code}, hourly(np.divide(LOAD, 2))) for code in (128, 64)],
    "a step that changes": [({}, hourly(LOAD)[:24] + HALVES[48:])],
    "a new meter": [({}, hourly(LOAD)[:24]), ({}, HALVES[48:])],
}


@pytest.mark.parametrize("form", FEEDS)
def test_green_button_has_the_same_kinds(form):
    data = feed(({"flowDirection": 19}, hourly(EXPORT)), *FEEDS[form])
    assert_reads(data, tz="UTC")
    assert_reads(data, NET, tz="UTC", flow="net")


def duke(unit="kWH"):
    readings = "".join(
        f"<IntervalReading><timePeriod><start>{1707782400 + 3600 * n}</start></timePeriod>"
        f"<value>{kwh}</value></IntervalReading>"
        for n, kwh in enumerate(LOAD)
    )
    interval = f"<unitOfMeasure>{unit}</unitOfMeasure><secondsPerInterval>3600</secondsPerInterval>"
    return f"<entry><IntervalBlock><interval>{interval}</interval>{readings}</IntervalBlock></entry>".encode()


def test_dukes_xml_gives_its_unit_and_step_in_the_block():
    assert_reads(duke(), tz="UTC")
    with pytest.raises(MeterFileError, match="not active energy"):
        read_meter(duke("CCF"), unit="kWh")


RISING = iter(5000 + np.cumsum(LOAD))
ONE_LOAD = {
    "a season beside a header's unit": table(["Usage (kWh)", "Season"], lambda v, x, day: [v, "W"]),
    "an unnamed W": table(["Usage (kWh)", "X"], lambda v, x, day: [v, "W"]),
    "a status under a title's unit": table(["Wert", "Status"], lambda v, x, day: [v, "W"], [["Einheit: kW"]]),
    "a legend": table(["Wert", "K"], lambda v, x, day: [v, "W"], [["Werte in kW"], ["W = wahrer Wert"]]),
    "W before the unit": table(["Wert", "S", "E"], lambda v, x, day: [v, "W", "kWh"]),
    "a plan's name": table(["kWh", "Rate"], lambda v, x, day: [v, "Solar Choice"]),
    "a register beside": table(["Import kWh", "Usage kWh"], lambda v, x, day: [next(RISING), v]),
    "true watts": table(["Value", "Unit"], lambda v, x, day: [v * 1000, "W"]),
    "a month's total": [["Start", "End", "kWh"]]
    + [[stamp(n), stamp(n + 1), v] for n, v in enumerate(LOAD)]
    + [[stamp(-24 * 12), stamp(24 * 17), 999], [stamp(0), stamp(24), 99], [stamp(6), stamp(12), 9]]
    + [[stamp(-24 * 43), stamp(-24 * 12), 888]],
    "a day's total by its times": [["Date", "From", "To", "kWh"]]
    + [[*stamp(n).split(), stamp(n + 1)[11:], v] for n, v in enumerate(LOAD)]
    + [[stamp(0)[:10], "00:00", end, 99] for end in ("00:00", "23:59", "24:00")],
    "a total by its end's date": [["From date", "From time", "To date", "To time", "kWh"]]
    + [[*stamp(n).split(), *stamp(n + 1).split(), v] for n, v in enumerate(LOAD)]
    + [[*stamp(3).split(), *stamp(28).split(), 99]],
    "a total by its name": [
        *table(["kWh", "Kind"], lambda v, x, day: [v, ""]),
        [stamp(48)[:10], 99, "Total"],
    ],
    "a total by its length": [
        *table(["kWh", "Duration"], lambda v, x, day: [v, "PT60M"]),
        [stamp(48), 99, "P1D"],
    ],
    "rows that give their own step": [["Start", "End", "kWh"]]
    + [[stamp(n), stamp(n + hours), v] for n, hours, v in HALVES[:48] + hourly(LOAD)[24:]],
}


@pytest.mark.parametrize("form", ONE_LOAD)
def test_statuses_and_totals_do_not_change_the_load(form):
    assert not assert_reads(text(ONE_LOAD[form])).assumptions


def changing_step(unit, side):
    readings = HALVES[:32] + hourly(LOAD)[16:30] + HALVES[60:]
    rows = [
        [stamp(n + hours * (side == "end")), v / hours if unit == "kW" else v] for n, hours, v in readings
    ]
    return text([["Time", unit], *rows])


@pytest.mark.parametrize("side", ["start", "end"])
@pytest.mark.parametrize("unit", ["kWh", "kW"])
def test_a_step_that_changes_keeps_all_energy(unit, side):
    assert "--interval 60" in assert_reads(changing_step(unit, side)).assumptions["interval"]
    assert not assert_reads(changing_step(unit, side), interval=HOUR).assumptions
    finer = inspect_meter(changing_step(unit, side), interval=HOUR / 2)
    assert (finer.series.total_kwh, finer.series.peak_kw) == (sum(LOAD), max(LOAD))
    assert "spread evenly" in finer.assumptions["interval"]


def test_hourly_values_in_a_table_of_half_hours():
    rows = [[stamp(n / 2), *([LOAD[n // 2], "kWh"] if n % 2 == 0 else ["-", "-"])] for n in range(96)]
    assert_reads(text([["Start", "Usage", "Unit"], *rows]))


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
@pytest.mark.parametrize("old_clock", ["neither", "both"])
def test_a_row_that_spans_a_clock_change(old_clock, day, minutes):
    tz, step = ZoneInfo("America/Chicago"), timedelta(minutes=minutes)
    first = datetime.fromisoformat(f"{day}T05:00Z")

    def written(n):
        before = (first + (n - 1) * step).astimezone(tz) + step
        return f"{before if old_clock == 'both' else (first + n * step).astimezone(tz):%Y-%m-%d %H:%M}"

    rows = [["Start", "End", "kWh"], *([written(n), written(n + 1), v] for n, v in enumerate(LOAD))]
    series = read_meter(text(rows), tz=tz)
    assert (series.start, series.kwh.tolist()) == (first, LOAD)


TOTALS = (5000 + np.cumsum([0, *LOAD])).tolist()


def register(totals, header="Reading kWh"):
    return text([["Time", header], *([stamp(n), total] for n, total in enumerate(totals))])


FAULTS = {
    "drop-out": ([*TOTALS[:10], 0, 0, *TOTALS[12:]], "drop-out", 9, 12),
    "drop-out at the start": ([0, 0, *TOTALS[2:]], "drop-out", 0, 2),
    "drop-out at the end": ([*TOTALS[:46], 0, 0, 0], "drop-out", 45, 48),
    "a digit lost": ([*TOTALS[:10], TOTALS[10] / 10, *TOTALS[11:]], "drop-out", 9, 11),
    "rollover": ([(total + 94_950) % 100_000 for total in TOTALS], "rollover", 13, 14),
    "a new meter": ([*TOTALS[:20], *(total - TOTALS[20] for total in TOTALS[20:])], "replacement", 19, 20),
    "a used meter": ([*TOTALS[:20], *(total + 70_000 for total in TOTALS[20:])], "jump", 19, 20),
    "a spike": ([*TOTALS[:20], 999_999, *TOTALS[21:]], "jump", 19, 21),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_registers_fault_is_named_and_never_energy(fault):
    totals, kind, first, last = FAULTS[fault]
    expected = np.array(LOAD)
    expected[first:last] = np.nan
    (found,) = assert_reads(register(totals, "Index kWh"), expected).register_faults
    assert (found.kind, f"{found.start:%F %R}", f"{found.end:%F %R}") == (kind, stamp(first), stamp(last))
    with pytest.raises(MeterFileError, match="--register"):
        read_meter(register(totals))


def test_tariff_registers_are_differenced_one_by_one():
    day, night = (
        np.cumsum([9000, *(v * (n // 12 % 2 == odd) for n, v in enumerate(LOAD))]) for odd in (0, 1)
    )
    export = [7] * 49
    rows = [
        ["Time", "1.8.1 kWh", "1.8.2 kWh", "2.8.0 kWh"],
        *zip(map(stamp, range(49)), day, night, export, strict=True),
    ]
    assert_reads(text(rows), flow="net")


ADVICE = {
    "export alone": (text(table(["A- kWh"], lambda v, x, day: [v])), {"flow": "export"}),
    "export by its rows": (
        text(table(["kWh", "Type"], lambda v, x, day: [v, "Generation"])),
        {"flow": "export"},
    ),
    "export by its title": (text(table(["kWh"], lambda v, x, day: [v], [["", "P-"]])), {"flow": "export"}),
    "export in a row for each day": (
        text(
            [
                ["Flow: Energy exported"],
                ["Unit: kWh"],
                ["Date", *range(1, 25)],
                ["2024-02-13", *LOAD[:24]],
                ["2024-02-14", *LOAD[24:]],
            ]
        ),
        {"flow": "export"},
    ),
    "export in XML": (feed(({"flowDirection": 19}, hourly(LOAD))), {"flow": "export"}),
    "unnamed blocks": (text(block("Meter", "kWh", EXPORT) + block("Meter", "kWh", LOAD)), {"select": "2"}),
    "unknown parts": (text(table(["Oven kWh", "Rest kWh"], lambda v, x, day: [1, v - 1])), {"column": "2,3"}),
    "two of one name": (text(table(["kWh", "kWh"], lambda v, x, day: [x, v])), {"column": "3"}),
    "maxima by tariff": (text(table(["Peak kW", "Off-peak kW"], lambda v, x, day: [v, 9])), {"column": "2"}),
    "meters to add": (
        text(stacked(["Meter", "kWh"], lambda v, x, d: [["m1", 1], ["m2", v - 1]])),
        {"select": "m1,m2"},
    ),
    "a short second series": (
        text([*table(["Code", "kWh"], lambda v, x, day: ["p", v]), *([stamp(n), "q", 0] for n in range(4))]),
        {"select": "p"},
    ),
    "two units": (text(table(["kWh", "Unit"], lambda v, x, day: [v * 1000, "Wh"])), {"unit": "Wh"}),
    "only a status": (text(table(["Wert", "Status"], lambda v, x, day: [v, "W"])), {"unit": "kWh"}),
    "a register as power": (register(TOTALS, "kW"), {"register": True, "unit": "kWh"}),
    "a register in XML": (feed(({}, hourly(TOTALS))), {"register": True}),
}


@pytest.mark.parametrize("form", ADVICE)
def test_following_an_errors_advice_gives_the_load(form):
    data, options = ADVICE[form]
    with pytest.raises(MeterFileError) as refusal:
        inspect_meter(data)
    assert refusal.value.option in options
    assert all(f"--{option}" in str(refusal.value) for option in options)
    assert_reads(data, **options)


def test_both_ways_out_of_a_doubtful_change_of_step_are_right():
    data = text([["Start", "kWh"], *([stamp(n), 1] for n, _, _ in HALVES[:48] + hourly(LOAD)[24:])])
    with pytest.raises(MeterFileError) as refusal:
        read_meter(data)
    covers, gaps = (timedelta(minutes=int(n)) for n in re.findall(r"--interval (\d+)", str(refusal.value)))
    assert read_meter(data, interval=covers, stamp="start").kwh.tolist() == [2] * 24 + [1] * 24
    with_gaps = read_meter(data, interval=gaps, stamp="start")
    assert (with_gaps.total_kwh, len(with_gaps.gaps())) == (72, 23)


def nem12(*streams):
    rows = [[100, "NEM12", 202402160400, "MDP", "RETAILER"]]
    for nmi, suffix, unit, days in streams:
        for number, values in enumerate(days):
            rows.append([200, nmi, "E1E2B1Q1", suffix, suffix, "N1", "M1", unit, 1440 // len(values), ""])
            rows.append([300, 20240213 + number, *values, "A", "", "", 20240216040000, ""])
    return [*rows, [900]]


HALF_HOURS = [kwh for _, _, kwh in HALVES]
STREAMS = [
    ("4000000001", "E1", "KWH", [HALF_HOURS[:48], np.repeat(HALF_HOURS[48:], 2) / 2]),
    ("4000000001", "E2", "WH", [[250] * 48] * 2),
    ("4000000001", "B1", "KWH", [HALF_HOURS[48:], HALF_HOURS[:48]]),
    ("4000000001", "Q1", "KVARH", [[9] * 48] * 2),
    ("4000000002", "E1", "KWH", [[7] * 48]),
]


def by_nemreader(path, nmi, signs):
    half_hours = {}
    for suffix, readings in NEMFile(str(path), strict=True).nem_data().readings[nmi].items():
        for reading in readings:
            start = reading.t_start.replace(minute=reading.t_start.minute // 30 * 30)
            kwh = reading.read_value / (1000 if reading.uom.upper() == "WH" else 1)
            half_hours[start] = half_hours.get(start, 0) + signs.get(suffix[0], 0) * kwh
    return half_hours


@pytest.mark.parametrize(
    ("flow", "signs"), [("import", {"E": 1}), ("export", {"B": 1}), ("net", {"E": 1, "B": -1})]
)
@pytest.mark.parametrize("source", ["streams", "reference"])
def test_nem12_agrees_with_nemreader(source, flow, signs, tmp_path):
    path = shared("cases/files/nem12.csv") if source == "reference" else tmp_path / "nem12.csv"
    if source == "streams":
        path.write_bytes(text(nem12(*STREAMS)))
    series = read_meter(path, select="4000000001", flow=flow)
    found = {series.time_at(n).replace(tzinfo=None): kwh for n, kwh in enumerate(series.kwh)}
    assert found == pytest.approx(by_nemreader(path, "4000000001", signs))
    assert series.time_at(0).utcoffset() == 10 * HOUR


def test_nem12s_null_data_revisions_and_bad_records():
    rows = nem12(("4000000001", "E1", "KWH", [LOAD[:24], LOAD[24:]]))
    rows[2][26] = "V"
    rows[3:3] = [[400, 1, 2, "N"], [400, 3, 24, "S14", 9]]
    rows[-1:-1] = [[300, 20240214, *[0] * 24, "E52", "", "", 20240215000000, ""]]  # older than the other
    assert "substituted" in assert_reads(text(rows), [np.nan, np.nan, *LOAD[2:]]).notes[0]
    assert_reads(text(rows[1:]), [np.nan, np.nan, *LOAD[2:]])
    del rows[6][5]
    with pytest.raises(MeterFileError, match="line 7: a 300 record of this stream needs 24 numbers"):
        read_meter(text(rows))
    with pytest.raises(MeterFileError) as refusal:
        read_meter(text(nem12(*STREAMS)))
    assert [read_meter(text(nem12(*STREAMS)), select=name).total_kwh for name in refusal.value.choices] == [
        sum(LOAD) + 24,
        336,
    ]


def test_a_nem12_stream_may_end_early_but_not_have_an_unknown_unit():
    def file(unit):
        general = ("4000000001", "E1", "KWH", [LOAD[:24]] * 3)
        return text([["sep=,"], *nem12(general, ("4000000001", "E2", unit, [[1] * 24] * 2))])

    assert_reads(file("KWH"), [kwh + 1 for kwh in LOAD[:24]] * 2 + LOAD[:24])
    with pytest.raises(MeterFileError, match="E2 is in 'KHW'"):
        read_meter(file("KHW"))


def test_look_alikes_of_real_exports_give_their_known_totals():
    table = shared("cases/files/expected.tsv")
    for row in csv.DictReader(table.read_text().splitlines(), delimiter="\t"):
        result = CliRunner().invoke(
            main, ["meter", str(table.with_name(row["file"])), *row["flags"].split(), "--json"]
        )
        report = json.loads(result.stdout)
        assert (
            report["interval_minutes"],
            report["readings"],
            report["first"][:16],
            report["total_kwh"],
        ) == (
            int(row["interval_minutes"]),
            int(row["count"]),
            row["first_start"],
            pytest.approx(float(row["total_kwh"]), abs=0.001),
        ), row["file"]


@pytest.mark.parametrize(
    "name", ["AS (kWh)", "EA- kWh", "Active energy (-) kWh", "Überschuss kWh", "잉여전력량 kWh"]
)
def test_more_names_of_export_are_never_load(name):
    with pytest.raises(MeterFileError, match="--flow export"):
        inspect_meter(text(table([name], lambda load, export, day: [export])))
    assert_reads(text(table([name, "Energy kWh"], lambda load, export, day: [export, load])))


def test_a_title_may_name_the_only_channel_as_export():
    with pytest.raises(MeterFileError, match="--flow export"):
        inspect_meter(text(table(["kWh"], lambda load, export, day: [export], [["Channel: Export"]])))


@pytest.mark.parametrize(
    ("name", "by_day_only", "warns"),
    [
        ("kWh Out", False, True),
        ("Kanal 2 kWh", True, True),
        ("Usage kWh", True, False),
        ("kWh", False, False),
    ],
)
def test_a_lone_channel_that_may_be_export_is_read_with_a_warning(name, by_day_only, warns):
    data = text(table([name], lambda load, export, day: [load * (day or not by_day_only)]))
    assert ("column" in inspect_meter(data).assumptions) == warns
    assert inspect_meter(data, column=name).assumptions == {}


def test_a_multiplier_is_never_passed_over_in_silence():
    data = text(table(["kWh", "Multiplier"], lambda load, export, day: [load, 40]))
    assert "--multiplier 40 applies it" in assert_reads(data).assumptions["multiplier"]
    assert assert_reads(data, np.multiply(LOAD, 40), multiplier=40).assumptions == {}
    assert assert_reads(data, multiplier=1).assumptions == {}
    assert assert_reads(data.replace(b",40", b",1")).assumptions == {}
    totals = [[stamp(n), 5000 + sum(LOAD[:n])] for n in range(49)]
    assert "multiplier" in assert_reads(text([["배수: 40"], ["Start", "누적 kWh"], *totals])).assumptions
    with pytest.raises(MeterFileError, match="above 0"):
        inspect_meter(data, multiplier=0)


def test_lettered_phases_are_added_up_and_a_units_status_is_no_unit():
    phases = [f"Phase {letter} (kWh)" for letter in "RYB"]
    assert_reads(text(table(phases, lambda load, export, day: [load / 2, load / 4, load / 4])))
    assert_reads(
        text(table(["Wert", "Unit status"], lambda load, export, day: [load, "W"], [["Einheit: kW"]]))
    )
