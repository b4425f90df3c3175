"""The operator API: JSON over HTTP, on a port of its own."""

from .._rest._problems import Problem
from .._rest._routing import Call
from ._server import OperatorApi

__all__ = ["Call", "OperatorApi", "Problem"]
