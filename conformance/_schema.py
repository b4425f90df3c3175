"""Validation by xmlschema, which the rest of the stack does not use to read or write."""

import functools
import re
import warnings
from pathlib import Path

import xmlschema
from lxml import etree

from ..schemas import Profile, schema_path
from ._xml import Element, Node


@functools.cache
def load(profile: str, directory: Path | None) -> xmlschema.XMLSchemaBase:
    """Negawatt's XSD, or the one under `directory`. A folder that lacks 2.0a leaves that profile to ours."""
    path = schema_path(Profile.A if profile == "2.0a" else Profile.B)
    if directory is not None:
        name = f"oadr_{profile.replace('.', '')}.xsd"
        found = sorted(directory.rglob(name)) or sorted(directory.glob(f"**/{profile}/oadr.xsd"))
        if not found and profile == "2.0b":
            raise ValueError(f"{directory} holds no {name}; give the folder of the OpenADR 2.0b schema")
        path = found[0] if found else path
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return xmlschema.XMLSchema(str(path), allow="local")
    except xmlschema.XMLSchemaException as error:
        raise ValueError(f"cannot load the schema {path}: {str(error).splitlines()[0]}") from None


def violations(root: Element, profile: str, directory: Path | None) -> list[tuple[Node, str]]:
    schema = load(profile, directory)
    if root.tag not in schema.maps.elements:
        return [(Node(root), f"{root.tag!s} is not an OpenADR payload")]
    found = []
    for error in schema.iter_errors(root, use_location_hints=False):  # type: ignore[arg-type]
        element = getattr(error, "invalid_child", None)
        element = error.elem if element is None else element
        reason = re.sub(r"\{[^{}]*[:/][^{}]*\}", "", error.reason or error.message).rstrip(".")[:300]
        found.append((Node(element if isinstance(element, etree._Element) else root), reason))
    return found
