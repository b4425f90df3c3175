"""Signs payloads. All that does not depend on a message's texts is worked out once, and kept as templates."""

import base64
import hashlib
import secrets
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree

from . import _skeleton
from ._credentials import Credentials
from ._signature import (
    _C14N,
    _DS,
    _DSP,
    _ID,
    _MORE,
    _PAYLOAD,
    _SHA256,
    _SIGNED_OBJECT,
    SignatureError,
    _canonical,
    _tools,
)
from ._skeleton import Skeleton, Template

_MOST_TEMPLATES = 64
_GAP = "?"
_DECLARATION = b"<?xml version='1.0' encoding='UTF-8'?>\n"
_OUR_DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>'


class _Templates(NamedTuple):
    """Format strings: the canonical Object and SignedInfo, and the Signature as it is sent."""

    properties: bytes
    info: bytes
    signature: bytes


class Signer:
    """Signs 2.0b payloads with RSA-SHA256 or ECDSA-SHA256, as the credentials' key is."""

    def __init__(self, credentials: Credentials) -> None:
        self._key = credentials._private_key
        method = f"{_MORE}{'rsa' if credentials.kind == 'rsa' else 'ecdsa'}-sha256"
        certificates = "".join(
            f"<ds:X509Certificate>{base64.encodebytes(each.public_bytes(Encoding.DER)).decode()}"
            "</ds:X509Certificate>"
            for each in credentials._chain
        )
        references = "".join(
            f'<ds:Reference URI="#{target}">'
            f'<ds:Transforms><ds:Transform Algorithm="{_C14N}"/></ds:Transforms>'
            f'<ds:DigestMethod Algorithm="{_SHA256}"/><ds:DigestValue>{_GAP}</ds:DigestValue></ds:Reference>'
            for target in ("oadrSignedObject", "prop")
        )
        self._templates: dict[bytes, _Templates] = {}
        self._by_skeleton: dict[Skeleton, tuple[bytes, Template, Template] | None] = {}
        self._signature = (
            f'<ds:Signature xmlns:ds="{_DS}" Id="signature"><ds:SignedInfo>'
            f'<ds:CanonicalizationMethod Algorithm="{_C14N}"/><ds:SignatureMethod Algorithm="{method}"/>'
            f"{references}</ds:SignedInfo><ds:SignatureValue>{_GAP}</ds:SignatureValue>"
            f"<ds:KeyInfo><ds:X509Data>{certificates}</ds:X509Data></ds:KeyInfo>"
            '<ds:Object Id="prop"><ds:SignatureProperties><ds:SignatureProperty Target="#signature">'
            f'<dsp:ReplayProtect xmlns:dsp="{_DSP}"><dsp:timestamp>{_GAP}</dsp:timestamp>'
            f"<dsp:nonce>{_GAP}</dsp:nonce></dsp:ReplayProtect>"
            "</ds:SignatureProperty></ds:SignatureProperties></ds:Object></ds:Signature>"
        ).encode()

    def sign(self, xml: bytes, *, now: datetime | None = None) -> bytes:
        """Return `xml` with a signature, a time and a fresh nonce. Sign again for each retry.

        Raises SignatureError unless it is an unsigned 2.0b `oadrPayload`.
        """
        start_tag, content, canonical = self._take_apart(xml)
        properties, info, signature = self._templates.get(start_tag) or self._make_templates(
            start_tag, content
        )
        timestamp = (
            f"{(now or datetime.now(UTC)).astimezone(UTC).isoformat('T', 'microseconds')[:-6]}Z".encode()
        )
        stamp = timestamp, secrets.token_hex(16).encode()
        digests = _digest(canonical), _digest(properties % stamp)
        value = base64.b64encode(self._sign_bytes(info % digests))
        return b"".join((_DECLARATION, start_tag, signature % (*digests, value, *stamp), content))

    def _take_apart(self, xml: bytes) -> tuple[bytes, bytes, bytes]:
        skeleton, texts = _skeleton.split(xml)
        if known := self._by_skeleton.get(skeleton):
            return known[0], known[1].fill(texts), known[2].fill(texts)
        parts = _take_apart(xml)
        if skeleton not in self._by_skeleton:  # many come only once
            if len(self._by_skeleton) >= _MOST_TEMPLATES:
                self._by_skeleton = {}
            self._by_skeleton[skeleton] = None
        elif xml.startswith(_OUR_DECLARATION) and (marked := _skeleton.mark(skeleton)):
            start_tag, content, canonical = _take_apart(marked)
            self._by_skeleton[skeleton] = start_tag, Template(content), Template(canonical)
        return parts

    def _make_templates(self, start_tag: bytes, content: bytes) -> _Templates:
        """Canonicalise the signature's parts where they will stand. That depends only on the root's tag."""
        info, _, _, properties = etree.fromstring(start_tag + self._signature + content, _tools.parser)[0]
        parts = (_canonical(properties), _canonical(info), self._signature)
        templates = _Templates(
            *(part.replace(b"%", b"%%").replace(f">{_GAP}<".encode(), b">%s<") for part in parts)
        )
        if len(self._templates) < _MOST_TEMPLATES:
            self._templates[start_tag] = templates
        return templates

    def _sign_bytes(self, data: bytes) -> bytes:
        if isinstance(self._key, rsa.RSAPrivateKey):
            return self._key.sign(data, padding.PKCS1v15(), hashes.SHA256())
        size = (self._key.key_size + 7) // 8
        r, s = decode_dss_signature(self._key.sign(data, ec.ECDSA(hashes.SHA256())))
        return r.to_bytes(size) + s.to_bytes(size)  # XML signatures use r and s side by side, not DER


def _take_apart(xml: bytes) -> tuple[bytes, bytes, bytes]:
    """Return the root's start tag, all that follows it, and the canonical form of the signed object."""
    root = etree.fromstring(xml, _tools.parser)
    if root.tag != _PAYLOAD or [child.tag for child in root] != [_SIGNED_OBJECT]:
        raise SignatureError("only an unsigned 2.0b oadrPayload can be signed")
    root[0].set(_ID, "oadrSignedObject")
    document = etree.tostring(root, encoding="UTF-8")
    end = document.index(b">") + 1
    return document[:end], document[end:], _canonical(root[0])


def _digest(data: bytes) -> bytes:
    return base64.b64encode(hashlib.sha256(data).digest())
