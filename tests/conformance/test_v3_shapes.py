"""The suite's own schema against the official OpenAPI files, on their examples and on changes to those."""

import copy
import csv
import json

import pytest
from openapi3 import assert_valid
from reference import shared

from negawatt.conformance._v3._shapes import KINDS, check_shape

WRONG_VALUES = ("", "x" * 129, -1, 1.5, True, [], [[]], {})


def without_nulls(members):
    """The oracle knows no `nullable`."""
    return {name: value for name, value in members.items() if value is not None}


def examples(profile):
    folder = shared("openadr3/examples")
    with (folder / "index.tsv").open() as file:
        for path, version, schema, valid, *_ in csv.reader(file, delimiter="\t"):
            if valid == "yes" and version.startswith(profile) and schema.removesuffix("Request") in KINDS:
                yield schema, json.loads((folder / path).read_text(), object_hook=without_nulls)


def changes(value, seen, path=()):
    """Yield copies with one part removed or replaced. Each path is tried in one example only."""
    is_object = isinstance(value, dict)
    for key in list(value) if is_object else range(min(len(value), 1)) if isinstance(value, list) else ():
        if (*path, key) not in seen:
            seen.add((*path, key))
            without = copy.copy(value)
            del without[key]
            yield (*path, key, "removed"), without
            for wrong in WRONG_VALUES:
                yield (*path, key, wrong), value | {key: wrong} if is_object else [wrong]
        for where, part in changes(value[key], seen, (*path, key)):
            yield where, value | {key: part} if is_object else [part]


@pytest.mark.parametrize("profile", ["3.0", "3.1"])
def test_both_give_the_same_verdict(profile):
    seen, disagreements, count = set(), [], 0
    for schema, example in sorted(examples(profile), key=lambda each: len(str(each))):
        shape = schema.replace("Request", " request") if profile == "3.1" else f"{schema} request"
        for where, document in (((), example), *changes(example, seen, (schema,))):
            count += 1
            ours = not any(each.fault for each in check_shape(document, shape, profile))
            try:
                assert_valid(document, schema, profile)
                official = True
            except AssertionError:
                official = False
            # The oracle checks no URL.
            if ours != official and not {"callbackUrl", "URL"} & set(map(str, where)):
                disagreements.append((where, official))
    assert disagreements == [] and count > 300
