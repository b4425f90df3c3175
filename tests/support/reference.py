"""Things that the tests need from outside the repository. Each skips with a reason where it is absent."""

import functools
import shutil
from pathlib import Path

import pytest
from lxml import etree

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def shared(relative):
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs the reference file ../shared/{relative}")
    return path


def shared_files(pattern):
    """Parameters for a test of each matching reference file."""
    files = [pytest.param(path, id=path.name) for path in sorted(SHARED.glob(pattern))]
    return files or [pytest.param(None, marks=pytest.mark.skip(reason=f"needs ../shared/{pattern}"))]


def system_program(name, package=None):
    path = shutil.which(name)
    if path is None:
        pytest.skip(f"needs {name}, from the system package {package or name}")
    return path


@functools.cache
def official_schema(profile="2.0b"):
    name = f"oadr_{profile.replace('.', '')}.xsd"
    return etree.XMLSchema(etree.parse(shared(f"openadr2/xsd/{profile}/{name}")))


def assert_officially_valid(xml):
    root = etree.fromstring(xml)
    schema = official_schema("2.0a" if "oadr-2.0a" in root.tag else "2.0b")
    assert schema.validate(root), f"{schema.error_log}\n{xml.decode()}"
