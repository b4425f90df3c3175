"""Moves OpenADR messages over HTTP or XMPP, for either role."""

from ._clock import Clock, SimulatedClock

__all__ = ["Clock", "SimulatedClock"]
