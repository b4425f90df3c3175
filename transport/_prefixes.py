"""One spelling of a message's namespaces, so that a signature survives an XMPP server.

The canonical form that is signed includes prefixes, which XMPP servers are free to rewrite. Both ends
therefore name them n0, n1, ... in the order of their URIs, all declared on the root.
"""

from lxml import etree

from ._errors import Refusal

_DS = "http://www.w3.org/2000/09/xmldsig#"
_DSP = "http://openadr.org/oadr-2.0b/2012/07/xmldsig-properties"
_XML = "http://www.w3.org/XML/1998/namespace"
_DECLARED_IN_PLACE = {f"{{{_DS}}}Signature": {"ds": _DS}, f"{{{_DSP}}}ReplayProtect": {"dsp": _DSP}}
_MOST_NAMESPACES = 64


def with_fixed_prefixes(root: etree._Element) -> etree._Element:
    names = {name for element in root.iter(etree.Element) for name in (str(element.tag), *element.keys())}
    used = {name[1:].partition("}")[0] for name in names if name.startswith("{")} - {_DS, _DSP, _XML}
    if len(used) > _MOST_NAMESPACES:
        raise Refusal(406, f"the message has over {_MOST_NAMESPACES} namespaces")
    fixed = etree.Element(root.tag, nsmap={f"n{number}": uri for number, uri in enumerate(sorted(used))})
    _copy(root, fixed)
    return fixed


def _copy(source: etree._Element, target: etree._Element) -> None:
    target.attrib.update(source.items())
    target.text, target.tail = source.text, source.tail
    for child in source.iterchildren(etree.Element):
        _copy(child, etree.SubElement(target, child.tag, nsmap=_DECLARED_IN_PLACE.get(str(child.tag))))
