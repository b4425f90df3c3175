"""A quick copy of a record is what `dataclasses.replace` gives."""

import dataclasses

import pytest

from negawatt import schemas as s
from negawatt.schemas._copies import copier


@pytest.mark.parametrize(
    ("record", "changes"),
    [(s.Response(outcome=s.Outcome(code=452)), {"ven_id": "a"}), (s.Unit.KWH, {"description": ""})],
)
def test_a_copy_is_equal_of_the_same_class_and_frozen(record, changes):
    copy = copier(type(record), *changes)(record, *changes.values())
    assert type(copy) is type(record) and copy == dataclasses.replace(record, **changes)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(copy, *changes, None)
