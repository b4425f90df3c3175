"""XML signatures as OpenADR has them: one `ds:Signature` beside `oadrSignedObject`, with ReplayProtect."""

import base64
import copy
import functools
import hashlib
import threading
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from lxml import etree

from ._certificate import key_kind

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
_ENVELOPE = f'<oadr:oadrPayload xmlns:oadr="{_OADR}">%s</oadr:oadrPayload>'.encode()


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


class SignedInfo(NamedTuple):
    """What a signature's value is checked by. The certificates and the value are in base64."""

    certificates: list[bytes]
    kind: str
    hash_name: str
    canonical: bytes
    value: bytes


class Reference(NamedTuple):
    """An element's canonical form, and the digest that it should have, in base64."""

    name: str
    hash_name: str
    canonical: bytes
    digest: bytes


class Covered(NamedTuple):
    """What a signature's references cover. All of it is taken from the bytes that are digested."""

    references: list[Reference]
    payload: bytes
    timestamp: bytes
    nonce: bytes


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
        chain = check_value(self._read_signed_info(root), certificate)  # first, as the rest costs more
        covered = self._read_covered(root)
        sent, nonce = self._check_covered(covered, now or datetime.now(UTC))
        payload = etree.fromstring(covered.payload, _tools.parser)
        return Verified(payload=payload, chain=chain, sent=sent, nonce=nonce)

    # The methods that read judge only tags and attributes. Texts are for those that check.

    def _read_signed_info(self, root: _Element) -> SignedInfo:
        parts = [child.tag for child in root.iterchildren(etree.Element)]
        if root.tag != _PAYLOAD or _SIGNATURE not in parts:
            raise SignatureError("the message is not signed, and a signature is required here")  # rule 514
        if sorted(parts, key=str) != [_SIGNED_OBJECT, _SIGNATURE]:
            raise SignatureError("oadrPayload must hold one Signature, one oadrSignedObject and nothing else")
        signature = _one(root, "Signature")
        found = signature.findall(f"{{{_DS}}}KeyInfo/{{{_DS}}}X509Data/{{{_DS}}}X509Certificate")
        info = _one(signature, "SignedInfo")
        method = _one(info, "SignatureMethod").get("Algorithm", "")
        if method not in _METHODS:
            raise SignatureError(f"the signature method {method[:100]!r} is not RSA or ECDSA with SHA-256")
        kind, hash_name = _METHODS[method]
        self._check_strength(hash_name)
        form = _one(info, "CanonicalizationMethod")
        return SignedInfo(
            [_text(each) for each in found[:_MOST_CERTIFICATES]],
            kind,
            hash_name,
            _canonical(info, form, comments=form.get("Algorithm", "").endswith("WithComments")),
            _text(_one(signature, "SignatureValue")),
        )

    def _read_covered(self, root: _Element) -> Covered:
        signature = _one(root, "Signature")
        listed = _one(signature, "SignedInfo").findall(f"{{{_DS}}}Reference")
        if len(listed) > _MOST_REFERENCES:
            raise SignatureError(f"the signature has over {_MOST_REFERENCES} references")
        payload, references = None, []
        stamps: list[_Element] = []
        for each in listed:
            target, reference = self._follow(each, root)
            references.append(reference)
            if target is root:
                payload = reference.canonical
            elif target.tag == _SIGNED_OBJECT and target.getparent() is root:
                payload = _ENVELOPE % reference.canonical
            elif signature in target.iterancestors():
                stamps += etree.fromstring(reference.canonical, _tools.parser).iter(
                    f"{{{_DSP}}}ReplayProtect"
                )
        if payload is None:
            raise SignatureError("the signature does not cover the message's oadrSignedObject")
        if len(stamps) != 1:
            raise SignatureError("the signature must cover one ReplayProtect property")  # rule 514
        timestamp, nonce = (stamps[0].findtext(f"{{{_DSP}}}{name}", "") for name in ("timestamp", "nonce"))
        return Covered(references, payload, timestamp.encode(), nonce.encode())

    def _follow(self, reference: _Element, root: _Element) -> tuple[_Element, Reference]:
        """Return the element that a reference names, and what its digest is checked by."""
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
        canonical = _canonical(content, forms[0] if forms else None)
        method = _one(reference, "DigestMethod").get("Algorithm", "")
        if method not in _DIGESTS:
            raise SignatureError(f"the digest method {method[:100]!r} is not SHA-256")
        self._check_strength(_DIGESTS[method])
        digest = _text(_one(reference, "DigestValue"))
        return target, Reference(etree.QName(target).localname, _DIGESTS[method], canonical, digest)

    def _check_strength(self, hash_name: str) -> None:
        if hash_name == "sha1" and not self.allow_sha1:
            raise SignatureError("the signature uses SHA-1, which is accepted only with allow_sha1")

    def _check_covered(self, covered: Covered, now: datetime) -> tuple[datetime, str]:
        """Check the digests and the time of sending. Return that time, and the nonce."""
        for name, hash_name, canonical, digest in covered.references:
            if hashlib.new(hash_name, canonical).digest() != _base64(digest, "DigestValue"):
                raise SignatureError(
                    f"{name} does not match its digest: it was changed after signing, "
                    "or was digested outside the final document"
                )
        nonce = covered.nonce.decode().strip()
        try:
            sent = datetime.fromisoformat(covered.timestamp.decode().strip())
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


def check_value(info: SignedInfo, fallback: x509.Certificate | None) -> tuple[x509.Certificate, ...]:
    """Return the chain whose first certificate has signed `info`. Raises SignatureError."""
    chain = [_certificate(text) for text in info.certificates]
    if len(chain) > 1:  # X509Data has no order. The signer's is the one that issued none of the others.
        issuers = {each.issuer for each in chain}
        chain.sort(key=lambda each: each.subject in issuers)
    elif not chain:
        if fallback is None:
            raise SignatureError("the signature's KeyInfo holds no X509Certificate")
        chain = [fallback]
    value, key = _base64(info.value, "SignatureValue"), _public_key(chain[0])
    algorithm = hashes.SHA256() if info.hash_name == "sha256" else hashes.SHA1()
    try:
        if info.kind == "rsa" and isinstance(key, rsa.RSAPublicKey):
            key.verify(value, info.canonical, padding.PKCS1v15(), algorithm)
        elif info.kind == "ec" and isinstance(key, ec.EllipticCurvePublicKey):
            half = len(value) // 2
            pair = encode_dss_signature(int.from_bytes(value[:half]), int.from_bytes(value[half:]))
            key.verify(pair, info.canonical, ec.ECDSA(algorithm))
        else:
            raise InvalidSignature
    except InvalidSignature:
        raise SignatureError(
            "SignatureValue does not match: SignedInfo was changed, or signed with another key"
        ) from None
    return tuple(chain)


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


def _text(element: _Element) -> bytes:
    return (element.text or "").encode()


def _base64(text: bytes, name: str) -> bytes:
    try:
        return base64.b64decode(text.decode())  # as text, since of bytes it would pass over any non-ASCII
    except ValueError:
        raise SignatureError(f"{name} is not base64") from None


@functools.lru_cache(maxsize=1024)
def _public_key(certificate: x509.Certificate) -> object:
    return certificate.public_key()  # a key's first use costs as much again as each later one


def _certificate(text: bytes) -> x509.Certificate:
    if len(text) > 16384:
        raise SignatureError("X509Certificate is over 16 KB")
    return _cached_certificate(text)


@functools.lru_cache(maxsize=1024)
def _cached_certificate(text: bytes) -> x509.Certificate:
    try:
        certificate = x509.load_der_x509_certificate(base64.b64decode(text.decode()))
        key_kind(certificate)
        _ = certificate.subject, certificate.issuer  # parsed on first use, which can fail
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion) as error:
        raise SignatureError(f"X509Certificate cannot be used: {error}") from None
    return certificate
