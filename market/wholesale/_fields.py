"""The field types of a case file, and its error messages."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, ValidationError

from .._solver import Floats

_ONE, _MANY = "(one figure)", "(a list)"
_MOST_PROBLEMS_SHOWN = 5


def _shape(value: Any) -> str:
    return _MANY if isinstance(value, list | tuple | np.ndarray) else _ONE


# The limits keep a model within the range that the solver's tolerances can handle.
Amount = Annotated[float, Field(ge=0, le=1e9)]
Price = Annotated[float, Field(ge=-1e12, le=1e12)]
Amounts = Annotated[
    Annotated[Amount, Tag(_ONE)] | Annotated[tuple[Amount, ...], Tag(_MANY)], Discriminator(_shape)
]
Prices = Annotated[
    Annotated[Price, Tag(_ONE)] | Annotated[tuple[Price, ...], Tag(_MANY)], Discriminator(_shape)
]


class Part(BaseModel):
    """A misspelt field would silently change what is paid, so unknown fields are refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def series(values: float | tuple[float, ...], length: int) -> Floats:
    return np.broadcast_to(np.asarray(values, dtype=float), (length,))


def check_length(where: str, values: float | tuple[float, ...], length: int, what: str = "periods") -> None:
    if isinstance(values, tuple) and len(values) != length:
        raise ValueError(f"{where}: has {len(values)} values for {length} {what}")


def periods_in(hours: float, period_hours: float) -> int:
    """The fewest whole periods that last `hours`."""
    return max(math.ceil(hours / period_hours - 1e-9), 0)


def explain(error: ValidationError) -> str:
    """One line for each problem, beginning with the path to the field."""
    lines = []
    problems = error.errors()
    for problem in problems:
        path = ".".join(str(step) for step in problem["loc"] if step not in (_ONE, _MANY))
        if problem["type"] == "value_error":  # our own messages begin with the field's name
            lines.append(".".join(filter(None, [path, str(problem["ctx"]["error"])])))
        elif problem["type"] == "extra_forbidden":
            lines.append(f"{path}: is not a known field")
        elif problem["type"] == "missing":
            lines.append(f"{path}: is missing")
        elif problem["type"] != "too_short" or len(problems) == 1:  # else it only echoes a bad item
            lines.append(f"{path or 'the case'}: {problem['msg'].lower()}, not {problem['input']!r:.40}")
    more = len(lines) - _MOST_PROBLEMS_SHOWN
    return "\n".join(lines[:_MOST_PROBLEMS_SHOWN] + ([f"and {more} more"] if more > 0 else []))
