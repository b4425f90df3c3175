"""What a release made public keeps working: exports, parameters, members, commands, routes and settings."""

import asyncio

import pytest
from kept_files import VERSIONS
from surface import describe_surface, find_breaks, read_surface

from negawatt._server._config import ServerConfig


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    return asyncio.run(describe_surface(tmp_path_factory.mktemp("surface"), ServerConfig))


@pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)
def test_nothing_released_is_gone_or_newly_required(version, current):
    assert find_breaks(read_surface(version / "surface.tsv"), current) == []


@pytest.mark.parametrize(
    ("path", "facts", "complaint"),
    [
        ("python ven.Ven > on_signal", None, "is gone"),
        ("python ven.Ven > __init__ > (state)", {"required": True}, "has become required"),
        ("python ven.Ven > __init__ > (colour)", {"required": True}, "is new, and required"),
        ("python ven.Ven > __init__ > (url)", {"position": 1}, "its position was 0"),
        ("python vtn.Vtn > enroll", {"awaited": False}, "its awaited was True"),
        ("python vtn.NotFound", {"bases": ["Exception"]}, "no longer extends"),
        ("command negawatt vtn serve > --db", None, "is gone"),
        ("route POST /api/v1/orders > body application/json > kind", {"choices": []}, "no longer takes"),
        ("route GET /api/v1/statements > reply application/json > items > lines > amount", None, "is gone"),
        ("settings trading > settle_after", None, "is gone"),
    ],
)
def test_each_kind_of_break_is_found(current, path, facts, complaint):
    broken = {name: each for name, each in (current | {path: facts}).items() if each is not None}
    (found,) = find_breaks(current, broken)
    assert found.startswith(path) and complaint in found
