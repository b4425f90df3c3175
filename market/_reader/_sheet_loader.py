"""A program that `_workbook` runs: a workbook on standard input, its cells on standard output.

It imports nothing of ours, so that it starts quickly.
"""

import contextlib
import io
import pickle
import sys
from typing import Any


def _load(data: bytes, wanted: str | None, max_cells: int) -> dict[str, Any]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {}
        for name in workbook.sheet_names:
            if wanted not in (None, name):
                continue
            sheet = workbook.get_sheet_by_name(name)
            height, width = (last + 1 for last in sheet.end or (-1, -1))
            max_cells -= height * width
            if max_cells < 0:
                return {"too_large": (height, width)}
            rows = enumerate(sheet.to_python(skip_empty_area=False), 1)
            sheets[name] = [(line, cells) for line, cells in rows if cells.count("") < len(cells)]
    except CalamineError as error:
        return {"error": str(error)}
    return {"names": workbook.sheet_names, "sheets": sheets}


def _limit_memory(size: int) -> None:
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has such limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (size, size))


if __name__ == "__main__":
    content, sheet_name, cell_limit, memory_limit, sys.path[:] = pickle.load(sys.stdin.buffer)
    _limit_memory(memory_limit)
    pickle.dump(_load(content, sheet_name, cell_limit), sys.stdout.buffer)
