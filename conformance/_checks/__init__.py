"""Checks that run on every message from the peer. Importing a module registers its checks."""

from . import _answers, _data, _events, _general, _metadata, _signatures
from ._registry import CHECKS, Check

__all__ = ["CHECKS", "Check", "_answers", "_data", "_events", "_general", "_metadata", "_signatures"]
