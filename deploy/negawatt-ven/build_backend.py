"""Builds `negawatt-ven` with setuptools, from the repository's own source.

setuptools packs only what lies below a project's folder. So each hook gathers the VEN's folders in a
temporary one and builds there, which also leaves the checkout clean. A source archive already holds them.
"""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from setuptools import build_meta

_HERE = Path(__file__).resolve().parent
_FOLDERS = ("certs", "schemas", "transport", "ven")


@contextlib.contextmanager
def _in_gathered_source() -> Iterator[None]:
    if (_HERE / "negawatt").is_dir():
        yield
        return
    repository = _HERE.parents[1]
    if not (repository / "ven").is_dir():
        raise FileNotFoundError(f"{_HERE} builds only inside Negawatt's repository, or from a source archive")
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        for folder in _FOLDERS:
            shutil.copytree(
                repository / folder, f"negawatt/{folder}", ignore=shutil.ignore_patterns("__pycache__")
            )
        for file in ("__init__.py", "py.typed"):
            shutil.copy(repository / file, "negawatt")
        for path in (repository / "LICENSE", _HERE / "pyproject.toml", _HERE / "README.md", Path(__file__)):
            shutil.copy(_HERE / path, ".")
        Path("MANIFEST.in").write_text("include build_backend.py\n")
        yield


def build_wheel(
    wheel_directory: str, config_settings: Any = None, metadata_directory: str | None = None
) -> str:
    target = str(Path(wheel_directory).resolve())
    with _in_gathered_source():
        return build_meta.build_wheel(target, config_settings)


def build_sdist(sdist_directory: str, config_settings: Any = None) -> str:
    target = str(Path(sdist_directory).resolve())
    with _in_gathered_source():
        return build_meta.build_sdist(target, config_settings)
