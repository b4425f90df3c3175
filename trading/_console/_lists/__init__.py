"""The one mechanism for lists: search, sort, status, paging, CSV export, and the choices of a picker.

A page describes a list once, as a `ListSpec`, and calls `read_list`. The `listing` macro draws the result.
The address holds the list's state, and with `export=NAME` the same page answers with the list as CSV.
"""

from ._reading import Choices, ShownList, find_choices, read_list, read_rows, show_page
from ._spec import NOW, TODAY, Column, ListQuery, ListSpec, Row, field, name_of, named, number_field

__all__ = [
    "NOW",
    "TODAY",
    "Choices",
    "Column",
    "ListQuery",
    "ListSpec",
    "Row",
    "ShownList",
    "field",
    "find_choices",
    "name_of",
    "named",
    "number_field",
    "read_list",
    "read_rows",
    "show_page",
]
