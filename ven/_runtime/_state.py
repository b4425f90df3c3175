"""The VEN's state in memory, and when it is written to the state file.

Memory is the truth while the VEN runs, so a disk that is full or failing stops nothing: what could not be
written stays marked as changed, and goes with the next write that succeeds.
"""

import contextlib
import sqlite3
from collections.abc import Callable, Iterable
from pathlib import Path

from .._log import log
from ._reading_log import BufferedLog
from ._store import StateError, Store, move_aside


class State:
    """The records and readings of one state file. Raises StateError if the file cannot be used."""

    def __init__(
        self,
        path: Path | None,
        *,
        readings_per_point: int,
        replace_damaged: bool,
        on_overflow: Callable[[str, int], None],
    ) -> None:
        self._replace_damaged = replace_damaged
        self._stale_marker = path and path.with_name(f"{path.name}-stale")
        self.may_be_stale = path is not None and _was_left_stale(path)
        """The file lacks the last changes of the run before, which may have left a load shed."""
        self._is_marked_stale = self.may_be_stale
        self.fault: str | None = None
        """Why the last write failed, if it did."""
        self.store = Store(path)
        try:
            self.records = self.store.load()
        except StateError:
            self.store.close()
            raise
        self._saved_seq = (self.records.get("log") or {"last_seq": 0})["last_seq"]
        self.readings = BufferedLog(self.store, self._saved_seq, readings_per_point, on_overflow)

    @property
    def has_unsaved(self) -> bool:
        return bool(self.records.changes) or self.readings.has_unsaved

    def save(self) -> None:
        """Write all that has changed, in one commit. A failure is noted in `fault`."""
        records, readings = self.records, self.readings
        if readings.last_seq() != self._saved_seq:  # cursors must never get ahead of the log
            self._saved_seq = readings.last_seq()
            records.put("log", "", {"last_seq": self._saved_seq})
        records.has_urgent_change = False
        try:
            if self.store.damage and self._replace_damaged:
                self._replace_file()
            if self.has_unsaved:
                unsaved = {point: rows.values() for point, rows in readings.unsaved.items()}
                self.store.write(records.changes, unsaved, readings.deleted_from)
                records.changes.clear()
                readings.mark_saved()
        except (sqlite3.Error, StateError) as error:
            readings.limit_memory()
            self._set_fault(f"cannot write the state file: {error}")
        else:
            self._set_fault(self.store.damage and f"the state file is damaged: {self.store.damage}")

    def save_records(self, kind: str, keys: Iterable[str]) -> None:
        """Write a few records ahead of the rest. If that fails, they go with the next `save`."""
        changes = self.records.changes
        chosen = {(kind, key): changes[kind, key] for key in keys if (kind, key) in changes}
        if chosen and not self.fault:
            with contextlib.suppress(sqlite3.Error):
                self.store.write(chosen, {}, {})
                for each in chosen:
                    del changes[each]

    def _replace_file(self) -> None:
        path, damage = self.store.path, self.store.damage
        self.store.close()
        if path:
            log.error("the state file is damaged (%s); moved it to %s", damage, move_aside(path))
        self.store = self.readings.store = Store(path)
        self.records.mark_all_changed()

    def _set_fault(self, fault: str | None) -> None:
        if fault and not self.fault:
            log.error("%s; going on from memory", fault)
        elif self.fault and not fault:
            log.warning("the state file is up to date again")
        self.fault = fault
        if self._stale_marker and self._is_marked_stale != bool(fault):
            with contextlib.suppress(OSError):  # an empty file needs no block, so a full disk mostly takes it
                self._stale_marker.touch() if fault else self._stale_marker.unlink(missing_ok=True)
                self._is_marked_stale = bool(fault)

    def close(self) -> None:
        self.store.close()


def _was_left_stale(path: Path) -> bool:
    try:
        return path.with_name(f"{path.name}-stale").exists() or path.stat().st_size == 0
    except OSError:
        return False
