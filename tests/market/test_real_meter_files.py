"""Each real file in ../shared/data, against a sum that knows the file's layout and nothing of our reader."""

import csv
import gzip
import re
from collections import defaultdict
from datetime import datetime

import pytest
from reference import shared, shared_files

from negawatt.market import inspect_meter

UCSD = {"unit": "kW"}
# By the start of a file's name: the flags that it needs, and its first interval.
FILES = {
    "cambridge": ({}, "2016-01-01 00:00"),
    "dr_event": ({}, "2017-04-30 23:45"),
    "export_pge": ({}, "2024-02-16 00:00"),
    "export_sce": ({}, "2025-02-01 00:00"),
    "greenbutton_hourly": ({}, "2011-02-01 08:00"),
    "greenbutton_pge": ({}, "2019-11-02 00:00"),
    "kepco": ({}, "2023-04-25 00:00"),
    "kpx": ({"unit": "MW"}, "2013-01-01 00:00"),
    "steel": ({}, "2018-01-01 00:00"),
    "uci": ({"unit": "kW"}, "2006-12-16 17:24"),
    "ucsd_east": (UCSD, "2017-07-08"),
    "ucsd_geisel": (UCSD, "2017-08-29"),
    "ucsd_music": (UCSD, "2016-08-28"),
    "ucsd_student": (UCSD, "2016-04-05"),
    "ucsd_whole": (UCSD | {"column": "TotalCampusLoad"}, "2018-01-01"),
}


def energies(path):
    data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    text = data.decode("latin-1")
    rows = list(csv.reader(text.split("\n")))
    rows = [row for row in rows[1:] if row]
    match path.name.split("_")[:2]:
        case ["greenbutton", source]:
            found = re.findall(r"timePeriod>\s*<(?:\w+:)?value>(\d+)<", text)
            return [int(value) / (1e6 if source == "pge" else 1e3) for value in found]
        case ["export", "pge"]:
            return [float(row[4]) for row in rows if row[0] == "Electric usage"]
        case ["export", "sce"]:
            delivered = "".join(block.partition("Received")[0] for block in text.split("Delivered time")[1:])
            return [float(value) for value in re.findall(r"to [-\d :]+,([\d.]+),", delivered)]
        case ["kepco", _]:
            return [float(row[3]) for row in rows]
        case ["kpx", _]:
            return [float(value) * 1000 for row in rows for value in row[1:]]
        case ["uci", _]:
            return [float(row[2]) / 60 for row in rows if row[2] != "?"]
        case ["ucsd", _]:
            return campus_energies(rows)
    return [float(row[1]) for row in rows]


def campus_energies(rows):
    """The autumn hour comes twice. Another repeated stamp counts once, or not at all if its values differ."""
    by_stamp = defaultdict(list)
    for stamp, kw, *_ in rows:
        by_stamp[stamp].append(float(kw) / 4)
    found = []
    for stamp, values in by_stamp.items():
        at = len(values) > 1 and datetime.strptime(stamp, "%m/%d/%Y %H:%M")
        if not at or (at.month, at.weekday(), at.hour, at.day <= 7) == (11, 6, 1, True):
            found += values
        elif len(set(values)) == 1:
            found.append(values[0])
    return found


@pytest.mark.parametrize("path", shared_files("data/*_*"))
def test_totals_agree_with_an_independent_sum(path):
    options, first = next(entry for prefix, entry in FILES.items() if path.name.startswith(prefix))
    series, expected = inspect_meter(path, **options).series, energies(path)
    assert series.readings == len(expected)
    assert series.total_kwh == pytest.approx(sum(expected), rel=1e-10)
    assert f"{series.time_at(0):%Y-%m-%d %H:%M}".startswith(first)


def test_the_national_peak_of_2016_is_in_its_hour():
    series = inspect_meter(shared("data/kpx_hourly_demand_2013-2017.csv"), unit="MW").series
    assert (series.peak_kw, f"{series.time_at(series.kwh.argmax()):%F %H:%M}") == (
        85_183_000,
        "2016-08-12 16:00",
    )
