"""Keeps what `Ven.health` tells."""

from datetime import datetime, timedelta

from ...transport import Clock
from .._types import Health


class HealthLog:
    """The present problems, each under the name of the part that has it."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._problems: dict[str, str] = {}
        self._last_contact: float | None = None
        self._last_error: tuple[str, float] | None = None

    def note_contact(self) -> None:
        self._last_contact = self._clock.monotonic()

    def set_problem(self, part: str, problem: str | None) -> None:
        if problem is None:
            self._problems.pop(part, None)
        else:
            self._problems[part] = problem
            self._last_error = (problem, self._clock.monotonic())

    def snapshot(self) -> Health:
        error, seen = self._last_error or (None, None)
        return Health(
            last_contact=self._on_wall_clock(self._last_contact),
            last_error=error,
            last_error_at=self._on_wall_clock(seen),
            problems=tuple(self._problems.values()),
        )

    def _on_wall_clock(self, monotonic: float | None) -> datetime | None:
        """Date a moment by the wall clock as it is now, so that its age is right even after a step."""
        if monotonic is None:
            return None
        return self._clock.now() - timedelta(seconds=self._clock.monotonic() - monotonic)
