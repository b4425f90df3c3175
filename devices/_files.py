"""Writing a site's small JSON files so that they outlast a power cut, and setting damaged ones aside."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from ._log import log

DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError, OverflowError)
"""What reading a stored file may raise."""

_BLOCK = 4096


def read_json(path: Path, version: int) -> Any:
    """Return a file's document. Raises one of `DAMAGE` if it is unreadable, or of another format."""
    stored = json.loads(path.read_bytes())
    if stored["format"] != version:
        raise ValueError(f"it has format {stored['format']}, and this version reads {version}")
    return stored


def replace_json(path: Path, document: object) -> None:
    """Replace a file in one step: after a power cut it is the old one or the new one."""
    draft = path.with_name(path.name + ".new")
    with draft.open("w", encoding="utf-8") as file:
        json.dump(document, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    _sync_folder(path.parent)


def overwrite_json(path: Path, document: object) -> None:
    """Write over a file's own blocks, which a full disk allows. A power cut may tear it."""
    text, is_new = json.dumps(document).encode(), not path.exists()
    try:
        with path.open("wb" if is_new else "r+b") as file:
            size = max(os.fstat(file.fileno()).st_size, len(text) + -len(text) % _BLOCK)
            file.write(text.ljust(size))
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        if is_new:
            path.unlink(missing_ok=True)
        raise
    if is_new:
        _sync_folder(path.parent)


def set_aside(path: Path, error: Exception, consequence: str) -> None:
    """Rename a file that cannot be read to NAME.damaged, and log what that means for the site."""
    aside = path.with_name(path.name + ".damaged")
    log.error("cannot read %s (%s), so it becomes %s: %s", path, error, aside.name, consequence)
    with contextlib.suppress(OSError):  # the site must start even on a disk that is read-only
        path.replace(aside)


def _sync_folder(path: Path) -> None:
    if os.name == "posix":  # a new name must reach the disk too
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
