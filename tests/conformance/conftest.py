import pytest

from negawatt.conformance import _schema


@pytest.fixture
def no_schema(monkeypatch):
    """Validation takes a third of a short run, and has no say in any other check."""
    monkeypatch.setattr(_schema, "violations", lambda *_: [])
