"""The XML namespaces, under the prefixes that declarations and error messages use."""

from enum import StrEnum


class Profile(StrEnum):
    """A version of OpenADR. `V3_0` is 3.0.1, and `V3_1` is 3.1.0."""

    A = "2.0a"
    B = "2.0b"
    V3_0 = "3.0"
    V3_1 = "3.1"


XML_PROFILES = (Profile.A, Profile.B)


_B = {
    "oadr": "http://openadr.org/oadr-2.0b/2012/07",
    "ei": "http://docs.oasis-open.org/ns/energyinterop/201110",
    "pyld": "http://docs.oasis-open.org/ns/energyinterop/201110/payloads",
    "emix": "http://docs.oasis-open.org/ns/emix/2011/06",
    "power": "http://docs.oasis-open.org/ns/emix/2011/06/power",
    "scale": "http://docs.oasis-open.org/ns/emix/2011/06/siscale",
    "xcal": "urn:ietf:params:xml:ns:icalendar-2.0",
    "strm": "urn:ietf:params:xml:ns:icalendar-2.0:stream",
    "gml": "http://www.opengis.net/gml/3.2",
    "atom": "http://www.w3.org/2005/Atom",
    "ds": "http://www.w3.org/2000/09/xmldsig#",
}
NAMESPACES = {Profile.B: _B, Profile.A: _B | {"oadr": "http://openadr.org/oadr-2.0a/2012/07"}}
PREFIXES = {uri: prefix for table in NAMESPACES.values() for prefix, uri in table.items()}


def expand(name: str, profile: Profile = Profile.B) -> str:
    """`ei:venID` in lxml's `{namespace}venID` form."""
    prefix, local = name.split(":")
    return f"{{{NAMESPACES[profile][prefix]}}}{local}"


def abbreviate(tag: str) -> str:
    """The reverse of `expand`. A name in a foreign namespace stays as it is."""
    uri, _, local = tag[1:].partition("}")
    return f"{PREFIXES[uri]}:{local}" if uri in PREFIXES else tag
