"""From a workbook (xlsx, xls or ods) to rows of text cells."""

import importlib
import pickle
import subprocess
import sys
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from ._model import MeterFileError, ReadContext, Row, Table, quote, quote_list
from ._text import MAX_CELLS, clean_cell, too_many_cells

_MAX_MEMORY = 2 * 2**30
_MAX_SECONDS = 300


def workbook_tables(data: bytes, context: ReadContext) -> list[Table]:
    loaded = _load(data, context.sheet)
    if "too_large" in loaded:
        raise too_many_cells(*loaded["too_large"])
    if "error" in loaded:
        if "limit exceeded" in loaded["error"]:
            raise MeterFileError(f"a sheet is too large ({loaded['error']}): delete the stray cells")
        raise MeterFileError(f"this is not a readable workbook ({loaded['error']})")
    if context.sheet is not None and context.sheet not in loaded["names"]:
        raise MeterFileError(
            f"no sheet is called {quote(context.sheet)}: --sheet takes {quote_list(loaded['names'])}",
            option="sheet",
        )
    tables = []
    for name, sheet in loaded["sheets"].items():
        rows = (Row(line, [_cell_text(cell) for cell in cells]) for line, cells in sheet)
        tables.append(Table([row for row in rows if any(row.cells)], name))
    return tables


def _load(data: bytes, sheet: str | None) -> dict[str, Any]:
    """Calamine holds a sheet as one rectangle, and aborts if memory runs out: so it gets its own process."""
    importlib.import_module("python_calamine")  # a missing extra is reported here, as any other is
    try:
        done = subprocess.run(
            [sys.executable, "-I", "-S", str(Path(__file__).with_name("_sheet_loader.py"))],
            input=pickle.dumps((data, sheet, MAX_CELLS, _MAX_MEMORY, sys.path)),
            capture_output=True,
            timeout=_MAX_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise MeterFileError(f"the workbook did not load in {_MAX_SECONDS} s: save it as CSV") from None
    if done.returncode:
        raise MeterFileError(
            f"the workbook is damaged, or takes more than {_MAX_MEMORY >> 30} GiB to load: "
            "delete any stray cells far from the readings, or save it as CSV"
        )
    loaded: dict[str, Any] = pickle.loads(done.stdout)
    return loaded


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        text = f"{cell:.15g}"
        return f"{text}0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 could be a thousand
    if isinstance(cell, date) and cell.year <= 1900:  # a time of 24:00 or more
        cell = datetime.combine(cell, cell.time() if isinstance(cell, datetime) else time())
        cell = timedelta(days=1, hours=cell.hour, minutes=cell.minute)
    if isinstance(cell, timedelta):
        minutes = round(cell.total_seconds() / 60)
        return f"{minutes // 60:02}:{minutes % 60:02}"
    return clean_cell(str(cell))
