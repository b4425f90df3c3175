"""Derives our XSD files from the declarations. `python -m negawatt.schemas._xsd` rewrites them."""

from lxml import etree
from lxml.builder import ElementMaker

from ._layout import Content, Element, Opaque, Record, Slot, Wrapper, record_of, slots_of
from ._messages import MESSAGES, PART_KINDS, SCHEMA_VERSION, Message, element_name
from ._namespaces import NAMESPACES, XML_PROFILES, Profile
from ._scalars import EXTENSION_PATTERN, Scalar
from ._validation import schema_path

_XS = "http://www.w3.org/2001/XMLSchema"
_xs = ElementMaker(namespace=_XS, nsmap={"xs": _XS})
_OCCURS = {
    "": {},
    "?": {"minOccurs": "0"},
    "+": {"maxOccurs": "unbounded"},
    "*": {"minOccurs": "0", "maxOccurs": "unbounded"},
}


def render(profile: Profile) -> dict[str, bytes]:
    """The content of each file, by name. XSD needs one file for each namespace."""
    return _Schema(profile).files()


class _Schema:
    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._definitions: dict[str, dict[tuple[str, str], etree._Element]] = {}
        self._imports: dict[str, set[str]] = {}
        payloads = [Element(element_name(kind), record_of(kind, profile)) for kind in MESSAGES[profile]]
        for payload in payloads:
            self._define("oadr", self._declaration(payload))
        if profile is Profile.B:
            self._define_envelope(payloads)

    def files(self) -> dict[str, bytes]:
        uris = NAMESPACES[self._profile]
        files = {}
        for prefix, definitions in self._definitions.items():
            imports = sorted(self._imports.get(prefix, set()) - {prefix})
            root = etree.Element(
                f"{{{_XS}}}schema", nsmap={"xs": _XS} | {p: uris[p] for p in (prefix, *imports)}
            )
            root.set("targetNamespace", uris[prefix])
            root.set("elementFormDefault", "qualified")
            root.set("attributeFormDefault", "qualified")
            root.append(etree.Comment(" Derived from the declarations in negawatt.schemas. Do not edit. "))
            root.extend(_xs("import", namespace=uris[p], schemaLocation=f"{p}.xsd") for p in imports)
            root.extend(definitions[key] for key in sorted(definitions))
            files[f"{prefix}.xsd"] = etree.tostring(root, pretty_print=True)
        return files

    def _define_envelope(self, payloads: list[Element]) -> None:
        signed = _xs.complexType(
            _xs.choice(*(_xs.element(ref=payload.name) for payload in payloads)),
            _xs.attribute(name="Id", type="xs:ID"),
        )
        self._define("oadr", _xs.element(signed, name="oadrSignedObject"))
        signature = self._particle(Slot((Element("ds:Signature", Opaque()),), "?"), "oadr")
        body = _xs.sequence(signature, _xs.element(ref="oadr:oadrSignedObject"))
        self._define("oadr", _xs.element(_xs.complexType(body), name="oadrPayload"))
        self._define("ei", _xs.attribute(name="schemaVersion", type=self._simple_type(SCHEMA_VERSION, "ei")))

    def _define(self, prefix: str, definition: etree._Element) -> str:
        name = definition.attrib["name"]
        known = self._definitions.setdefault(prefix, {}).setdefault((str(definition.tag), name), definition)
        if etree.tostring(known) != etree.tostring(definition):
            raise ValueError(f"{prefix}:{name} is declared in two different ways")
        return f"{prefix}:{name}"

    def _particle(self, slot: Slot, home: str) -> etree._Element:
        nodes = []
        for element in slot.elements:
            prefix = element.name.partition(":")[0]
            declaration = self._declaration(element)
            # Only a global element can be used from another namespace, or be validated on its own.
            if prefix != home or (isinstance(element.content, Record) and element.content.cls in PART_KINDS):
                self._imports.setdefault(home, set()).add(prefix)
                declaration = _xs.element(ref=self._define(prefix, declaration))
            nodes.append(declaration)
        particle = _xs.choice(*nodes) if nodes[1:] else nodes[0]
        particle.attrib.update(_OCCURS[slot.occurs])
        return particle

    def _declaration(self, element: Element) -> etree._Element:
        home, name = element.name.split(":")
        content, node = element.content, _xs.element(name=name)
        if isinstance(content, Scalar):
            node.set("type", self._simple_type(content, home))
            if content.fixed:
                node.set("fixed", content.fixed)
        elif isinstance(content, Opaque):
            anything = _xs.sequence(_xs.any(_OCCURS["*"], processContents="skip"))
            node.append(_xs.complexType(anything, _xs.anyAttribute(processContents="skip"), mixed="true"))
            if name == "components":
                node.set("nillable", "true")
        elif isinstance(content, Record):
            named = self._complex_type(content, home)
            named.set("name", content.name)
            node.set("type", self._define(home, named))
        elif isinstance(content, Wrapper) and content.slot.elements[0].name == "xcal:duration":
            # xcal:duration is both a wrapper and the text inside one, so the inner must stay local to xcal.
            holder = self._complex_type(content, "xcal")
            holder.set("name", "DurationHolder")
            self._imports.setdefault(home, set()).add("xcal")
            node.set("type", self._define("xcal", holder))
        else:
            node.append(self._complex_type(content, home))
        return node

    def _complex_type(self, content: Content, home: str) -> etree._Element:
        node = _xs.complexType(_xs.sequence(*(self._particle(slot, home) for slot in slots_of(content))))
        if self._profile is Profile.B and isinstance(content, Record) and issubclass(content.cls, Message):
            node.append(_xs.attribute(ref="ei:schemaVersion"))
        return node

    def _simple_type(self, scalar: Scalar, home: str) -> str:
        base = f"xs:{scalar.base}"
        if not scalar.facets:
            return base
        body = _xs.restriction(*(_xs(facet, value=value) for facet, value in scalar.facets), base=base)
        if scalar.extensible:
            private = _xs.restriction(_xs.pattern(value=EXTENSION_PATTERN), base=base)
            body = _xs.union(_xs.simpleType(body), _xs.simpleType(private))
        return self._define(home, _xs.simpleType(body, name=scalar.name))


if __name__ == "__main__":
    for each in XML_PROFILES:
        folder = schema_path(each).parent
        folder.mkdir(parents=True, exist_ok=True)
        for file_name, text in render(each).items():
            (folder / file_name).write_bytes(text)
