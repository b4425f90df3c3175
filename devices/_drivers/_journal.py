"""What each overridden point held before, on disk, so that it can be restored after a crash."""

import contextlib
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path

from .._files import DAMAGE, overwrite_json, read_json, set_aside
from .._interfaces import DeviceError
from .._log import log

_FORMAT = 1
_WHOLE_ENTRY = re.compile(r'"(\w[\w-]*://[^"]+)": (-?\d+(?:\.\d+)?)[,}]')


class Journal:
    """The file is `{"format": 1, "originals": {point: value}}`, and has a copy beside it.

    Each change is written over the copy and then over the file. So it needs no free space, and one of the two
    is always whole. Raises ValueError if neither can be read, unless `recover` is set.
    """

    def __init__(self, path: Path, *, recover: bool = False) -> None:
        self.was_lost = False
        """Whether overrides may be in force that the journal no longer knows."""
        self._path, self._copy = path, path.with_name(path.name + ".copy")
        self._originals: dict[str, float] = {}
        self._unsaved = False
        try:
            self._originals = _read(path)
        except FileNotFoundError:
            pass
        except DAMAGE as error:
            self._recover(error, recover)

    @property
    def keys(self) -> set[str]:
        return set(self._originals)

    def check_writable(self) -> None:
        """Raise ValueError now for a folder that would fail at the first event."""
        if not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"cannot write in {self._path.parent}; name a file in a folder that is writable")

    def reserve_space(self) -> None:
        """Have the next `catch_up` create both files, so that a disk which fills later costs no event."""
        self._unsaved |= not (self._path.exists() and self._copy.exists())

    def original(self, key: str) -> float | None:
        return self._originals.get(key)

    def remember(self, originals: Mapping[str, float], *, must_store: bool = True) -> None:
        """Note what points hold. If that cannot be stored, raise DeviceError, or else keep it in memory."""
        before, self._originals = self._originals, {**self._originals, **originals}
        if (error := self._store()) is not None:
            message = f"cannot write {self._path} ({error.strerror}); set site.journal"
            if must_store:
                self._originals = before
                raise DeviceError(message)
            log.warning("%s, or a crash will lose the device's own settings", message)

    def forget(self, *keys: str) -> None:
        """Drop points that have been restored. A fault of the disk does not undo a release."""
        self._originals = {key: value for key, value in self._originals.items() if key not in keys}
        if (error := self._store()) is not None:
            log.warning("cannot write %s (%s); trying again later", self._path, error.strerror)

    def catch_up(self) -> None:
        """Store what the disk refused before."""
        if self._unsaved:
            self._store()

    def _store(self) -> OSError | None:
        self._unsaved = True
        try:
            for path in (self._copy, self._path):
                overwrite_json(path, {"format": _FORMAT, "originals": self._originals})
        except OSError as error:
            return error
        self._unsaved = False
        return None

    def _recover(self, error: Exception, go_on_without: bool) -> None:
        try:
            self._originals = _read(self._copy)
            consequence = "its copy takes its place"
        except DAMAGE:
            if not go_on_without:
                raise ValueError(
                    f"cannot read {self._path} ({error}); "
                    "check the equipment for overrides in force, then remove it"
                ) from None
            with contextlib.suppress(OSError):
                entries = _WHOLE_ENTRY.findall(self._path.read_text("utf-8", "replace"))
                self._originals = {key: float(value) for key, value in entries}
            self.was_lost, consequence = True, "check the equipment for overrides that are still in force"
        set_aside(self._path, error, consequence)
        self._store()


def _read(path: Path) -> dict[str, float]:
    originals: dict[str, float] = read_json(path, _FORMAT)["originals"]
    if not all(map(math.isfinite, originals.values())):
        raise ValueError("it holds a value that is no number")
    return originals
