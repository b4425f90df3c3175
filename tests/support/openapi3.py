"""Checks JSON against the OpenADR Alliance's OpenAPI files, with an independent validator."""

import functools
import re

import jsonschema
import yaml
from reference import shared

FILES = {"3.0": "3.0.1", "3.1": "3.1.0"}
_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)")
_FORMATS = jsonschema.FormatChecker(formats=())
_FORMATS.checks("date-time")(lambda value: not isinstance(value, str) or _RFC_3339.fullmatch(value))


@functools.cache
def official_api(profile):
    """Return the OpenAPI document, with two faults mended that no right reply could get past."""
    path = shared(f"openadr3/openapi/{FILES[profile]}/openadr3.yaml")
    document = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    schemas = document["components"]["schemas"]
    if profile == "3.1":  # as published, a reply's objectType must be both VEN and BL_VEN_REQUEST
        for name in ("ven", "resource"):
            request = schemas[f"Bl{name.title()}Request"]
            properties = request["properties"] | {"objectType": {"enum": [name.upper()]}}
            schemas[name]["allOf"][1] = request | {"properties": properties}
    # A client that subscribes with HTTP verbs, as the 3.0 Definitions say to, must get the same words back.
    subscription = schemas.get("subscriptionRequest", schemas["subscription"])
    operations = subscription["properties"]["objectOperations"]["items"]["properties"]["operations"]
    operations["items"]["enum"] += ["GET", "POST", "PUT"]
    return document


def assert_valid(document, schema, profile):
    """Check a document that we wrote against a named schema. We write no null, so none is allowed."""
    root = {"$ref": f"#/components/schemas/{schema}", "components": official_api(profile)["components"]}
    faults = jsonschema.Draft4Validator(root, format_checker=_FORMATS).iter_errors(document)
    assert [f"{fault.json_path}: {fault.message}" for fault in faults] == []
