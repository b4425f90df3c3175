"""The inputs on which fuzzing found a fault, and the harness's seeds, without atheris."""

import runpy
from pathlib import Path

import pytest

from negawatt.market import MeterFileError
from negawatt.schemas import DecodeError, Message

HERE = Path(__file__).parent
HARNESS = runpy.run_path(str(HERE / "harness.py"))
REFUSALS = {
    "decoder/relative-namespace.xml": "absolute URI",
    "meter/century-apart.bin": "line 3: .* is not a date",
    "meter/long-number.xml": "not in Unix seconds",
    "meter/long-word.bin": "line 2: .* is not a date",
    "meter/negative-offset.zip": "archive is damaged",
}


@pytest.mark.parametrize("name", sorted(f"{p.parent.name}/{p.name}" for p in HERE.glob("[dm]e*/*")))
def test_a_found_input_is_refused_with_its_cause(name):
    data = (HERE / name).read_bytes()
    if name.startswith("decoder"):
        outcome = HARNESS["check_decoder"](data)
    else:
        outcome, *_ = (HARNESS["check_meter"](data, options) for options in HARNESS["METER_OPTIONS"])
    with pytest.raises((DecodeError, MeterFileError), match=REFUSALS[name]):
        raise outcome


def test_the_seeds_are_inputs_that_get_past_the_first_checks():
    assert all(isinstance(HARNESS["check_decoder"](seed), Message) for seed in HARNESS["decoder_seeds"]())
    outcomes = [HARNESS["check_meter"](seed, {}) for seed in HARNESS["meter_seeds"]()]
    assert sum(isinstance(outcome, MeterFileError) for outcome in outcomes) < len(outcomes) / 10
