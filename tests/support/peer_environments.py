"""A virtual environment for each foreign peer, since their requirements clash with ours and each other's."""

import fcntl
import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

from reference import system_program

_FOLDER = Path(sys.prefix) / "peers"


def peer_python(name, *requirements, python=sys.executable):
    """Return the interpreter of an environment that has `requirements`, building it on first use.

    Each requirement is an argument of `pip install`. Pin versions, so that a run can be repeated.
    """
    digest = hashlib.sha256(repr((requirements, str(python))).encode()).hexdigest()[:8]
    folder = _FOLDER / f"{name}-{digest}"
    interpreter = folder / "bin" / "python"
    _FOLDER.mkdir(exist_ok=True)
    with open(_FOLDER / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "ready").exists():
            _run(python, "-m", "venv", "--clear", folder)
            _run(interpreter, "-m", "pip", "install", "--quiet", *requirements)
            (folder / "ready").touch()
    return interpreter


def newer_python():
    """Return a Python from 3.12 to 3.14, for a peer that runs on no other."""
    if (3, 12) <= sys.version_info < (3, 15):
        return sys.executable
    for found in filter(None, map(shutil.which, ("python3.12", "python3.13", "python3.14"))):
        if subprocess.run([found, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return found
    micromamba, folder = system_program("micromamba"), _FOLDER / "python3.12"
    _FOLDER.mkdir(exist_ok=True)
    with open(_FOLDER / "python3.12.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "bin" / "python").exists():
            _run(micromamba, "create", "--yes", "--prefix", folder, "--channel", "conda-forge", "python=3.12")
    return folder / "bin" / "python"


def _run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}{done.stderr}"
