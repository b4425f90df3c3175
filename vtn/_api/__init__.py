"""The operator API: JSON over HTTP, on a port of its own."""

from ._problems import Problem
from ._routing import Call
from ._server import OperatorApi

__all__ = ["Call", "OperatorApi", "Problem"]
