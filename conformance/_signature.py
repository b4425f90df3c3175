"""XML signatures, made and verified apart from the stack's own code so that the two can disagree."""

import base64
import copy
import hashlib
import secrets
from datetime import datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from lxml import etree

from ._xml import Element, Node, make, parse, qualified

PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey

_C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
_DSIG = "http://www.w3.org/2000/09/xmldsig#"
_MORE = "http://www.w3.org/2001/04/xmldsig-more#"
_SHA256 = "http://www.w3.org/2001/04/xmlenc#sha256"
_DIGESTS = ("sha1", "sha224", "sha256", "sha384", "sha512")
ALGORITHMS = {
    "CanonicalizationMethod": (_C14N, _C14N + "#WithComments"),
    "SignatureMethod": (
        _DSIG + "rsa-sha1",
        _MORE + "rsa-sha256",
        _MORE + "ecdsa-sha1",
        _MORE + "ecdsa-sha256",
    ),
    "DigestMethod": (_DSIG + "sha1", _SHA256),
}


def algorithm(node: Node | None) -> str:
    return node.element.get("Algorithm", "") if node else ""


def _canonical(element: Element, method: str = _C14N) -> bytes:
    # Parsed afresh, it carries its ancestors' namespaces. In place, lxml can emit a stray xmlns="".
    alone = parse(etree.tostring(element, with_tail=False))
    return etree.tostring(
        alone, method="c14n", exclusive="exc-c14n" in method, with_comments="Comments" in method
    )


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def sign(root: Element, certificate: x509.Certificate, key: PrivateKey, sent: datetime | None) -> None:
    """Sign the envelope in place. Without a time of sending, the signature has no ReplayProtect."""
    signed = root[0]
    signed.set(qualified("oadr:Id"), "signedObject")
    replay = make("dsp:ReplayProtect", make("dsp:timestamp", sent), make("dsp:nonce", secrets.token_hex(16)))
    held = make("ds:SignatureProperty", replay, Target="#signedObject")
    properties = make("ds:Object", make("ds:SignatureProperties", held) if sent else None, Id="prop")
    method = _MORE + ("rsa-sha256" if isinstance(key, rsa.RSAPrivateKey) else "ecdsa-sha256")
    info = make(
        "ds:SignedInfo",
        make("ds:CanonicalizationMethod", Algorithm=_C14N),
        make("ds:SignatureMethod", Algorithm=method),
    )
    value = make("ds:SignatureValue")
    der = _base64(certificate.public_bytes(serialization.Encoding.DER))
    key_info = make("ds:KeyInfo", make("ds:X509Data", make("ds:X509Certificate", der)))
    root.insert(0, make("ds:Signature", info, value, key_info, properties))
    for uri, part in (("#signedObject", signed), ("#prop", properties)):
        digest = make("ds:DigestValue", _base64(hashlib.sha256(_canonical(part)).digest()))
        info.append(make("ds:Reference", make("ds:DigestMethod", Algorithm=_SHA256), digest, URI=uri))
    if isinstance(key, rsa.RSAPrivateKey):
        value.text = _base64(key.sign(_canonical(info), padding.PKCS1v15(), hashes.SHA256()))
    else:
        pair = decode_dss_signature(key.sign(_canonical(info), ec.ECDSA(hashes.SHA256())))
        value.text = _base64(b"".join(each.to_bytes((key.curve.key_size + 7) // 8) for each in pair))


def _referenced(root: Element, uri: str) -> Element | None:
    if not uri:  # an enveloped signature covers the document without itself
        whole = copy.deepcopy(root)
        etree.strip_elements(whole, qualified("ds:Signature"), with_tail=False)
        return whole
    names = ("Id", "id", qualified("oadr:Id"))
    return next((each for each in root.iter("*") if uri[1:] in map(each.get, names)), None)


def digest_faults(root: Element, signature: Node) -> list[tuple[Node, str]]:
    faults, covered = [], False
    for reference in signature.all("SignedInfo/Reference"):
        uri = reference.element.get("URI", "")
        part = _referenced(root, uri)
        if part is None:
            faults.append((reference, f"no element has the Id that {uri!r} refers to"))
            continue
        covered |= not uri or (Node(part).name == "oadrSignedObject" and part.getparent() is root)
        exclusive = any("exc-c14n" in algorithm(each) for each in reference.all("Transforms/Transform"))
        name = algorithm(reference.one("DigestMethod")).rpartition("#")[2]
        if name in _DIGESTS:
            digest = hashlib.new(name, _canonical(part, "exc-c14n" if exclusive else _C14N)).digest()
            if _base64(digest) != "".join(reference.text("DigestValue").split()):
                faults.append((reference, f"the digest of {uri!r} does not match what was sent"))
    return faults if covered or faults else [(signature, "the signature does not cover oadrSignedObject")]


def value_verifies(signature: Node) -> bool | None:
    """None if there is no certificate, or no known method, to verify it with."""
    info, certificate = signature.one("SignedInfo"), signature.text("KeyInfo/X509Data/X509Certificate")
    method = algorithm(signature.one("SignedInfo/SignatureMethod"))
    if info is None or not certificate or method not in ALGORITHMS["SignatureMethod"]:
        return None
    data = _canonical(info.element, algorithm(info.one("CanonicalizationMethod")))
    digest = hashes.SHA1() if method.endswith("sha1") else hashes.SHA256()
    try:
        key = x509.load_der_x509_certificate(base64.b64decode(certificate)).public_key()
        value = base64.b64decode(signature.text("SignatureValue"))
        if isinstance(key, rsa.RSAPublicKey) and "rsa" in method:
            key.verify(value, data, padding.PKCS1v15(), digest)
        elif isinstance(key, ec.EllipticCurvePublicKey) and "ecdsa" in method:
            half = len(value) // 2
            pair = encode_dss_signature(int.from_bytes(value[:half]), int.from_bytes(value[half:]))
            key.verify(pair, data, ec.ECDSA(digest))
        else:
            return False
    except (InvalidSignature, UnsupportedAlgorithm, ValueError, x509.InvalidVersion):
        return False
    return True
