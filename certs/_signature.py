"""XML signatures as OpenADR has them: one `ds:Signature` beside `oadrSignedObject`, with ReplayProtect."""

import base64
import copy
import functools
import hashlib
import secrets
import threading
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree

from ._certificate import key_kind
from ._credentials import Credentials

_Element = etree._Element

_OADR = "http://openadr.org/oadr-2.0b/2012/07"
_DSP = "http://openadr.org/oadr-2.0b/2012/07/xmldsig-properties"
_DS = "http://www.w3.org/2000/09/xmldsig#"
_MORE = "http://www.w3.org/2001/04/xmldsig-more#"
_C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
_EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
_SHA256 = "http://www.w3.org/2001/04/xmlenc#sha256"
_ENVELOPED = f"{_DS}enveloped-signature"
_PAYLOAD = f"{{{_OADR}}}oadrPayload"
_SIGNED_OBJECT = f"{{{_OADR}}}oadrSignedObject"
_SIGNATURE = f"{{{_DS}}}Signature"
_ID = f"{{{_OADR}}}Id"
_XML_ATTRIBUTE = "{http://www.w3.org/XML/1998/namespace}"

# rule 514
_CANONICAL_FORMS = {_C14N, f"{_C14N}#WithComments", _EXCLUSIVE, f"{_EXCLUSIVE}WithComments"}
_DIGESTS = {_SHA256: "sha256", f"{_DS}sha1": "sha1"}
_METHODS = {
    f"{_MORE}rsa-sha256": ("rsa", "sha256"),
    f"{_MORE}ecdsa-sha256": ("ec", "sha256"),
    f"{_DS}rsa-sha1": ("rsa", "sha1"),
    f"{_MORE}ecdsa-sha1": ("ec", "sha1"),
}
_MOST_REFERENCES = 4
_MOST_CERTIFICATES = 8
_MOST_TEMPLATES = 64
_GAP = "?"
_DECLARATION = b"<?xml version='1.0' encoding='UTF-8'?>\n"


class _ThreadTools(threading.local):
    """Each thread's own parser and query. Shared ones lock, and a large document would hold up the rest."""

    def __init__(self) -> None:
        self.parser = etree.XMLParser(resolve_entities=False, no_network=True)
        self.with_id = etree.XPath("//*[@Id = $id or @oadr:Id = $id]", namespaces={"oadr": _OADR})


_tools = _ThreadTools()


class SignatureError(ValueError):
    """A message's signature is missing, malformed, wrong or stale."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Verified:
    """What a good signature vouches for. The caller checks that `chain` is trusted and `nonce` is new."""

    payload: _Element
    """An `oadrPayload` rebuilt from the very bytes that were digested, and nothing else."""
    chain: tuple[x509.Certificate, ...]
    """The signer's certificate, then any others that came with it."""
    sent: datetime
    nonce: str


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
        root = etree.fromstring(xml, _tools.parser)
        if root.tag != _PAYLOAD or [child.tag for child in root] != [_SIGNED_OBJECT]:
            raise SignatureError("only an unsigned 2.0b oadrPayload can be signed")
        signed_object = root[0]
        signed_object.set(_ID, "oadrSignedObject")
        document = etree.tostring(root, encoding="UTF-8")
        start_tag, content = document[: (end := document.index(b">") + 1)], document[end:]
        properties, info, signature = self._templates.get(start_tag) or self._make_templates(
            start_tag, content
        )
        timestamp = f"{(now or datetime.now(UTC)).astimezone(UTC):%Y-%m-%dT%H:%M:%S.%f}Z".encode()
        stamp = timestamp, secrets.token_hex(16).encode()
        digests = _digest(_canonical(signed_object)), _digest(properties % stamp)
        value = base64.b64encode(self._sign_bytes(info % digests))
        return b"".join((_DECLARATION, start_tag, signature % (*digests, value, *stamp), content))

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


@dataclass(frozen=True, slots=True, kw_only=True)
class Verifier:
    """Checks signatures. `window` is how far the time of sending may be from ours, either way."""

    window: timedelta = timedelta(minutes=5)
    allow_sha1: bool = False

    def verify(
        self, root: _Element, *, certificate: x509.Certificate | None = None, now: datetime | None = None
    ) -> Verified:
        """Check a parsed `oadrPayload`. `certificate` stands in where the signature carries none.

        Raises SignatureError if the signature is missing, malformed, wrong or stale.
        """
        parts = [child.tag for child in root.iterchildren(etree.Element)]
        if root.tag != _PAYLOAD or _SIGNATURE not in parts:
            raise SignatureError("the message is not signed, and a signature is required here")  # rule 514
        if sorted(parts, key=str) != [_SIGNED_OBJECT, _SIGNATURE]:
            raise SignatureError("oadrPayload must hold one Signature, one oadrSignedObject and nothing else")
        signature = _one(root, "Signature")
        chain = self._chain(signature, certificate)
        info = _one(signature, "SignedInfo")
        self._check_value(info, _base64(_one(signature, "SignatureValue")), chain[0])
        references = info.findall(f"{{{_DS}}}Reference")
        if len(references) > _MOST_REFERENCES:
            raise SignatureError(f"the signature has over {_MOST_REFERENCES} references")
        payload = None
        stamps: list[_Element] = []
        for reference in references:
            target, digested = self._follow(reference, root)
            if target is root:
                payload = etree.fromstring(digested, _tools.parser)
            elif target.tag == _SIGNED_OBJECT and target.getparent() is root:
                payload = etree.fromstring(b'<oadrPayload xmlns="%s"/>' % _OADR.encode())
                payload.append(etree.fromstring(digested, _tools.parser))
            elif signature in target.iterancestors():
                stamps += etree.fromstring(digested, _tools.parser).iter(f"{{{_DSP}}}ReplayProtect")
        if payload is None:
            raise SignatureError("the signature does not cover the message's oadrSignedObject")
        if len(stamps) != 1:
            raise SignatureError("the signature must cover one ReplayProtect property")  # rule 514
        sent, nonce = self._replay_protection(stamps[0], now or datetime.now(UTC))
        return Verified(payload=payload, chain=chain, sent=sent, nonce=nonce)

    def _chain(self, signature: _Element, fallback: x509.Certificate | None) -> tuple[x509.Certificate, ...]:
        found = signature.findall(f"{{{_DS}}}KeyInfo/{{{_DS}}}X509Data/{{{_DS}}}X509Certificate")
        if not found:
            if fallback is None:
                raise SignatureError("the signature's KeyInfo holds no X509Certificate")
            return (fallback,)
        chain = [_certificate(each.text or "") for each in found[:_MOST_CERTIFICATES]]
        # X509Data has no order. The signer's is the one that issued none of the others.
        issuers = {each.issuer for each in chain} if len(chain) > 1 else set()
        return tuple(sorted(chain, key=lambda each: each.subject in issuers) if issuers else chain)

    def _check_value(self, info: _Element, value: bytes, certificate: x509.Certificate) -> None:
        method = _one(info, "SignatureMethod").get("Algorithm", "")
        if method not in _METHODS:
            raise SignatureError(f"the signature method {method[:100]!r} is not RSA or ECDSA with SHA-256")
        kind, hash_name = _METHODS[method]
        self._check_strength(hash_name)
        algorithm = hashes.SHA256() if hash_name == "sha256" else hashes.SHA1()
        form = _one(info, "CanonicalizationMethod")
        data = _canonical(info, form, comments=form.get("Algorithm", "").endswith("WithComments"))
        key = certificate.public_key()
        try:
            if kind == "rsa" and isinstance(key, rsa.RSAPublicKey):
                key.verify(value, data, padding.PKCS1v15(), algorithm)
            elif kind == "ec" and isinstance(key, ec.EllipticCurvePublicKey):
                half = len(value) // 2
                pair = encode_dss_signature(int.from_bytes(value[:half]), int.from_bytes(value[half:]))
                key.verify(pair, data, ec.ECDSA(algorithm))
            else:
                raise InvalidSignature
        except InvalidSignature:
            raise SignatureError(
                "SignatureValue does not match: SignedInfo was changed, or signed with another key"
            ) from None

    def _follow(self, reference: _Element, root: _Element) -> tuple[_Element, bytes]:
        """The element that a reference names, and its canonical bytes once they match the digest."""
        uri = reference.get("URI", "(none)")
        transforms = reference.findall(f"{{{_DS}}}Transforms/{{{_DS}}}Transform")
        forms = [each for each in transforms if each.get("Algorithm") != _ENVELOPED]
        if len(forms) > 1:
            raise SignatureError("a reference has more transforms than one canonicalisation")
        if uri == "":
            target, content = root, _without_signature(root)
        else:
            found = _tools.with_id(root, id=uri[1:]) if uri.startswith("#") else []
            if len(found) != 1:
                raise SignatureError(f"the reference {uri[:100]!r} must name one element")
            target = content = found[0]
        digested = _canonical(content, forms[0] if forms else None)
        method = _one(reference, "DigestMethod").get("Algorithm", "")
        if method not in _DIGESTS:
            raise SignatureError(f"the digest method {method[:100]!r} is not SHA-256")
        self._check_strength(_DIGESTS[method])
        if hashlib.new(_DIGESTS[method], digested).digest() != _base64(_one(reference, "DigestValue")):
            raise SignatureError(
                f"{etree.QName(target).localname} does not match its digest: it was changed after signing, "
                "or was digested outside the final document"
            )
        return target, digested

    def _check_strength(self, hash_name: str) -> None:
        if hash_name == "sha1" and not self.allow_sha1:
            raise SignatureError("the signature uses SHA-1, which is accepted only with allow_sha1")

    def _replay_protection(self, stamp: _Element, now: datetime) -> tuple[datetime, str]:
        nonce = stamp.findtext(f"{{{_DSP}}}nonce", "").strip()
        try:
            sent = datetime.fromisoformat(stamp.findtext(f"{{{_DSP}}}timestamp", "").strip())
        except ValueError:
            raise SignatureError("ReplayProtect has no readable timestamp") from None
        if not nonce:
            raise SignatureError("ReplayProtect has no nonce")
        sent = sent if sent.tzinfo else sent.replace(tzinfo=UTC)
        if abs(now - sent) > self.window:  # rule 514
            raise SignatureError(
                f"the message was signed {abs(now - sent).total_seconds():.0f} s "
                f"{'ago' if sent < now else 'in the future'}, and {self.window.total_seconds():.0f} s "
                "are allowed; check both clocks"
            )
        return sent, nonce


def _canonical(element: _Element, form: _Element | None = None, *, comments: bool = False) -> bytes:
    algorithm = _C14N if form is None else form.get("Algorithm", "")
    if algorithm not in _CANONICAL_FORMS:
        raise SignatureError(f"the transform {algorithm[:100]!r} is not supported; use C14N 1.0")
    # lxml's C14N of an inner element goes wrong under a default namespace, so it is made a root first.
    alone = etree.fromstring(etree.tostring(element, with_tail=False), _tools.parser)
    exclusive, prefixes = algorithm.startswith(_EXCLUSIVE), None
    if not exclusive:
        for ancestor in element.iterancestors():
            for name, value in ancestor.items():
                if name.startswith(_XML_ATTRIBUTE) and name not in alone.attrib:
                    alone.set(name, value)
    elif form is not None and len(form):
        prefixes = form[0].get("PrefixList", "").split()
    try:
        return etree.tostring(
            alone, method="c14n", exclusive=exclusive, with_comments=comments, inclusive_ns_prefixes=prefixes
        )
    except etree.C14NError:
        raise SignatureError("the message has no canonical form; is a namespace URI relative?") from None


def _digest(data: bytes) -> bytes:
    return base64.b64encode(hashlib.sha256(data).digest())


def _without_signature(root: _Element) -> _Element:
    rest = copy.copy(root)
    signature = _one(rest, "Signature")
    before = signature.getprevious()
    if before is None:
        rest.text = (rest.text or "") + (signature.tail or "")
    else:
        before.tail = (before.tail or "") + (signature.tail or "")
    rest.remove(signature)
    return rest


def _one(parent: _Element, name: str) -> _Element:
    found = list(parent.iterchildren(f"{{{_DS}}}{name}"))
    if len(found) != 1:
        raise SignatureError(f"{etree.QName(parent).localname} must hold exactly one {name}")
    return found[0]


def _base64(element: _Element) -> bytes:
    try:
        return base64.b64decode(element.text or "")
    except ValueError:
        raise SignatureError(f"{etree.QName(element).localname} is not base64") from None


def _certificate(text: str) -> x509.Certificate:
    if len(text) > 16384:
        raise SignatureError("X509Certificate is over 16 KB")
    return _cached_certificate(text)


@functools.lru_cache(maxsize=1024)
def _cached_certificate(text: str) -> x509.Certificate:
    try:
        certificate = x509.load_der_x509_certificate(base64.b64decode(text))
        key_kind(certificate)
        _ = certificate.subject, certificate.issuer  # parsed on first use, which can fail
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion) as error:
        raise SignatureError(f"X509Certificate cannot be used: {error}") from None
    return certificate
