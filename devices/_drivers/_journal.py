"""What each overridden point held before, on disk, so that it can be restored after a crash."""

import json
import os
from pathlib import Path

from .._interfaces import DeviceError

_FORMAT = 1


def replace_json(path: Path, document: object) -> None:
    """After a power cut, the file is the old one or the new one."""
    draft = path.with_name(path.name + ".new")
    with draft.open("w", encoding="utf-8") as file:
        json.dump(document, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    if os.name == "posix":  # the new name must reach the disk too
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class Journal:
    """The file is `{"format": 1, "originals": {point: raw value}}`, replaced whole at each change."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._originals: dict[str, float] = {}
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] != _FORMAT:
                raise ValueError(f"it has format {stored['format']}, and this version reads {_FORMAT}")
            self._originals = {key: value + 0 for key, value in stored["originals"].items()}
        except FileNotFoundError:
            pass
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise ValueError(
                f"cannot read {path} ({error}); check the equipment for overrides in force, then remove it"
            ) from None

    @property
    def keys(self) -> set[str]:
        return set(self._originals)

    def check_writable(self) -> None:
        """Better to learn of it now than at the first event."""
        if not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"cannot write in {self._path.parent}; name a file in a folder that is writable")

    def original(self, key: str) -> float | None:
        return self._originals.get(key)

    def remember(self, key: str, value: float) -> None:
        self._store({**self._originals, key: value})

    def forget(self, key: str) -> None:
        self._store({other: value for other, value in self._originals.items() if other != key})

    def _store(self, originals: dict[str, float]) -> None:
        try:
            replace_json(self._path, {"format": _FORMAT, "originals": originals})
        except OSError as error:
            raise DeviceError(f"cannot write {self._path} ({error.strerror}); set site.journal") from None
        self._originals = originals
