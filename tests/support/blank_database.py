"""Gives a rig a SQLite file whose tables are already made, as making them takes longer than most tests."""

import os
import tempfile
from pathlib import Path

from negawatt.vtn import Vtn

_files = {}


async def write_blank_database(db, *extensions):
    """Write the file if `db` is a path with none. `extensions` are the classes of what will be attached."""
    if not isinstance(db, Path) or db.exists():
        return
    if extensions not in _files:
        with tempfile.TemporaryDirectory() as folder:
            vtn = Vtn(first := Path(folder, "vtn.db"), port=None)
            for extension in extensions:
                vtn.attach(extension())
            await vtn.database.migrate()
            _files[extensions] = first.read_bytes()
    with open(db, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        file.write(_files[extensions])
