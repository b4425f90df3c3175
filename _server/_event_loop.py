"""Runs a command's coroutine on the fastest event loop that is installed."""

import asyncio
import gc
import sys
from collections.abc import Coroutine
from typing import Any, TypeVar

_T = TypeVar("_T")


def run(work: Coroutine[Any, Any, _T]) -> _T:
    # By default the collector runs after 700 new objects, when most belong to requests that are still in
    # hand. They then count as old, and bring on passes over every module and the whole fleet.
    thresholds = gc.get_threshold()
    gc.set_threshold(20_000, *thresholds[1:])
    gc.freeze()  # a full pass stops every thread, and need not look at the modules
    # While a thread calculates, the event loop waits this long for the interpreter after each system call.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(0.001)
    try:
        return _run(work)
    finally:
        sys.setswitchinterval(interval)
        gc.unfreeze()
        gc.set_threshold(*thresholds)


def _run(work: Coroutine[Any, Any, _T]) -> _T:
    try:
        import uvloop
    except ImportError:
        return asyncio.run(work)
    return uvloop.run(work)
