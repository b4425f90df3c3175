"""The meter file reader.

bytes -> rows of text (_text) -> header and stamp columns (_layout) -> one column and unit (_choice)
-> stamped readings (_table, or _green_button) -> instants (_clock) -> a regular series (_grid)
"""

from ._model import MeterFileError
from ._read import MeterFile, MeterWarning, inspect_meter, read_meter

__all__ = ["MeterFile", "MeterFileError", "MeterWarning", "inspect_meter", "read_meter"]
