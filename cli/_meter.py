"""`negawatt meter`: how a file reads, and what is missing."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ._market_options import FILE, figure, print_table, say
from ._meter_options import MeterFlags, meter_options, shown
from ._output import BadInput, json_option, print_json

if TYPE_CHECKING:
    from ..market import MeterFile

_GAPS_SHOWN = 10


@click.command("meter")
@click.argument("file", type=FILE)
@meter_options
@json_option
def command(file: Path, meter: MeterFlags, as_json: bool) -> None:
    """Say how a meter file reads, and what is missing.

    FILE is CSV, TSV, xlsx, NEM12 or Green Button XML, plain or gzipped, of up to 64 MiB unpacked.
    The flags are needed only where the file leaves the matter open.
    """
    from ..market import MeterFileError, inspect_meter

    try:
        report = _report(meter.inspect(file))
    except BadInput as refusal:
        cause = refusal.__cause__
        if (
            as_json
            or not isinstance(cause, MeterFileError)
            or cause.option != "unit"
            or "unit" in meter.options
        ):
            raise
        # Without the unit the totals would be a guess, but the rest can still be told.
        try:
            report = _report(inspect_meter(file, **meter.options, unit="kW"))
        except MeterFileError:
            raise refusal from None
        _print(report | {"total_kwh": None, "read_as": report["read_as"] | {"unit": "not given"}})
        raise
    if as_json:
        print_json(report)
    else:
        _print(report)


def _report(file: "MeterFile") -> dict[str, Any]:
    import numpy as np

    series = file.series
    present = np.flatnonzero(~np.isnan(series.kwh))
    minutes = int(series.interval.total_seconds()) // 60
    return {
        "readings": series.readings,
        "interval": "PT1H" if minutes == 60 else f"PT{minutes}M",
        "interval_minutes": minutes,
        "first": shown(series.time_at(present[0]), file),
        "last": shown(series.time_at(present[-1]), file),
        "total_kwh": round(series.total_kwh, 6),
        "peak_kw": round(series.peak_kw, 6),
        "peak_at": shown(series.time_at(int(np.nanargmax(series.kwh))), file),
        "missing": len(series) - series.readings,
        "gaps": [
            {
                "start": shown(start, file),
                "end": shown(end, file),
                "missing": int(end.timestamp() - start.timestamp()) // (60 * minutes),
            }
            for start, end in series.gaps()
        ],
        "read_as": dict(file.read_as),
        "assumptions": dict(file.assumptions),
        "notes": file.notes,
        "left_out": file.left_out,
        "register_faults": [
            {"kind": fault.kind, "start": shown(fault.start, file), "end": shown(fault.end, file)}
            for fault in file.register_faults
        ],
        "bad_rows": [{"line": line, "problem": problem} for line, problem in file.bad_rows.items()],
    }


def _when(moment: datetime) -> str:
    return moment.isoformat(" ", "minutes")


def _print(report: dict[str, Any]) -> None:
    gaps = report["gaps"]
    rows = [
        ("Readings", f"{report['readings']:,}, every {report['interval_minutes']} min"),
        ("First starts", _when(report["first"])),
        ("Last starts", _when(report["last"])),
    ]
    if report["total_kwh"] is not None:
        rows.append(("Total", f"{figure(report['total_kwh'])} kWh"))
        rows.append(("Peak", f"{figure(report['peak_kw'])} kW at {_when(report['peak_at'])}"))
    rows.append(("Missing", f"{report['missing']:,}, not filled" if gaps else "nothing"))
    rows += [("", f"{_when(g['start'])} to {_when(g['end'])} ({g['missing']:,})") for g in gaps[:_GAPS_SHOWN]]
    if len(gaps) > _GAPS_SHOWN:
        rows.append(("", f"and {len(gaps) - _GAPS_SHOWN:,} more gaps, which --json lists"))
    rows += [(topic.replace("_", " ").capitalize(), how) for topic, how in report["read_as"].items()]
    rows += [("Left open", assumption) for assumption in report["assumptions"].values()]
    print_table(("", ""), rows)
    for note in report["notes"]:
        say(f"Note: {note}.")
