"""The readers of meter files, and of small lists.

bytes -> rows of text (_text, _workbook) -> header and stamp columns (_layout) -> the load's columns, rows
and unit (_columns, _blocks, _units; _channels says which are import, export or parts of one load)
-> stamped readings (_table, _nem12, _green_button) -> each reading's length (_steps) -> instants (_clock)
-> a regular series (_grid, _registers)
"""

from ._lists import RecordList, read_list
from ._model import MeterFileError, RegisterFault
from ._read import MeterFile, MeterWarning, inspect_meter, read_meter

__all__ = [
    "MeterFile",
    "MeterFileError",
    "MeterWarning",
    "RecordList",
    "RegisterFault",
    "inspect_meter",
    "read_list",
    "read_meter",
]
