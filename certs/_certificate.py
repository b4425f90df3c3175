"""Reading X.509 certificates: fingerprints, names, validity and chains."""

import hashlib
import ipaddress
import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, pkcs12

StrPath = str | os.PathLike[str]
KeyKind = Literal["rsa", "ec"]

_LONGEST_CHAIN = 8
_PKCS12_START = re.compile(
    rb"\x30(\x80|\x81.|\x82..|\x83...)\x02\x01\x03", re.DOTALL
)  # a sequence, then version 3


class CertificateError(ValueError):
    """A certificate or key cannot be used. The text says which one, why, and what to do."""


def read_file(path: StrPath, what: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise CertificateError(f"cannot read the {what} {path}: {error.strerror}") from None


def read_certificates(path: StrPath, password: bytes | None = None) -> list[x509.Certificate]:
    """Read the certificates of a PEM, PKCS #12 or DER file, in their order."""
    return _load(read_file(path, "certificate file"), str(path), password)


def is_pkcs12(data: bytes) -> bool:
    return _PKCS12_START.match(data) is not None


def open_pkcs12(data: bytes, origin: str, password: bytes | None) -> tuple[object, list[x509.Certificate]]:
    """Return a PKCS #12 file's key, if any, and its certificates: the key's own, then each one's issuer."""
    for attempt in dict.fromkeys([password, None]):
        try:
            key, own, others = pkcs12.load_key_and_certificates(data, attempt)
            break
        except (ValueError, TypeError, UnsupportedAlgorithm):
            continue
    else:
        if password is None:
            raise CertificateError(f"the PKCS #12 file {origin} is encrypted; give its password")
        raise CertificateError(f"cannot open {origin}: the password is wrong, or the file is damaged")
    chain = [own] if own else []
    while chain and (issuer := next((each for each in others if each.subject == chain[-1].issuer), None)):
        others.remove(issuer)
        chain.append(issuer)
    return key, chain + others


def _load(data: bytes, origin: str, password: bytes | None = None) -> list[x509.Certificate]:
    if is_pkcs12(data) and (certificates := open_pkcs12(data, origin, password)[1]):
        return certificates
    try:
        if b"-----BEGIN" in data:
            return x509.load_pem_x509_certificates(data)
        return [x509.load_der_x509_certificate(data)]
    except (ValueError, x509.InvalidVersion):
        hint = "; it is a private key, so give the certificate instead" if b"PRIVATE KEY" in data else ""
        raise CertificateError(
            f"{origin} holds no X.509 certificate in PEM, DER or PKCS #12 form{hint}"
        ) from None


def fingerprint(certificate: x509.Certificate | bytes | StrPath, *, password: str | None = None) -> str:
    """Return the OpenADR fingerprint: the last 10 bytes of the SHA-256 of the DER form, as `0A:1B:...`.

    Takes a certificate, its PEM or DER bytes, or a file's path. Of a chain, the first certificate counts.
    `password` opens a PKCS #12 file. Raises CertificateError if there is no certificate to be read.
    """
    secret = password.encode() if password else None
    if isinstance(certificate, bytes):
        certificate = _load(certificate, "the data", secret)[0]
    elif not isinstance(certificate, x509.Certificate):
        certificate = read_certificates(certificate, secret)[0]
    return hashlib.sha256(certificate.public_bytes(Encoding.DER)).digest()[-10:].hex(":").upper()


def normalize_fingerprint(text: str) -> str:
    """Return a typed fingerprint in its standard form.

    Case and separators are free, and a whole SHA-256 is cut. Raises CertificateError for any other text.
    """
    digits = re.sub(r"[\s:-]", "", text)
    if not re.fullmatch(r"[0-9A-Fa-f]{20}|[0-9A-Fa-f]{64}", digits):
        raise CertificateError(
            f"{text!r} is not a fingerprint: expected 10 bytes in hex, like 0A:1B:2C:3D:4E:5F:60:71:82:93, "
            "or a whole SHA-256; `negawatt certs fingerprint FILE` prints it"
        )
    return bytes.fromhex(digits[-20:]).hex(":").upper()


def common_name(certificate: x509.Certificate) -> str:
    """Return the subject's CN, or the whole subject where it has none."""
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(names[-1].value) if names else certificate.subject.rfc4514_string()


def key_kind(certificate: x509.Certificate) -> KeyKind:
    key = certificate.public_key()
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048:  # rule 68
        return "rsa"
    if isinstance(key, ec.EllipticCurvePublicKey) and key.key_size >= 224:
        return "ec"
    raise CertificateError(
        f"the certificate of {common_name(certificate)!r} has a key that OpenADR does not allow: "
        "use RSA of at least 2048 bits, or ECC of at least 224"
    )


def names_host(certificate: x509.Certificate, host: str) -> bool:
    """Say whether the certificate is for this host name or address, as a TLS client would judge it."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        names = x509.SubjectAlternativeName([])
    try:
        return ipaddress.ip_address(host) in names.get_values_for_type(x509.IPAddress)
    except ValueError:
        host = host.lower().rstrip(".")
    patterns = names.get_values_for_type(x509.DNSName) or [common_name(certificate)]
    return any(pattern.lower() in (host, "*." + host.partition(".")[2]) for pattern in patterns)


def check_dates(certificate: x509.Certificate) -> None:
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:  # rule 516
        raise CertificateError(
            f"the certificate of {common_name(certificate)!r} expired on "
            f"{certificate.not_valid_after_utc:%Y-%m-%d %H:%M} UTC; it has to be replaced"
        )
    if now < certificate.not_valid_before_utc:
        raise CertificateError(
            f"the certificate of {common_name(certificate)!r} is not valid until "
            f"{certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC; check this machine's clock"
        )


def check_chain(
    chain: Sequence[x509.Certificate], trusted: Sequence[x509.Certificate]
) -> list[x509.Certificate]:
    """Return a path in date from `chain[0]` to a trusted certificate, or raise CertificateError."""
    current, intermediates = chain[0], list(chain[1:_LONGEST_CHAIN])
    path = []
    for below in range(_LONGEST_CHAIN):
        check_dates(current)
        path.append(current)
        if current in trusted:
            return path
        issuers = [each for each in (*trusted, *intermediates) if has_issued(each, current, below)]
        if not issuers:
            break
        # A renewed CA keeps its name and key, so the newest of the trusted ones counts.
        current = max(issuers, key=lambda each: (each in trusted, each.not_valid_after_utc))
    raise CertificateError(
        f"the certificate of {common_name(chain[0])!r} was issued by {chain[0].issuer.rfc4514_string()!r}, "
        "which leads to no trusted CA; add that CA to the CA file, or send the intermediate certificates"
    )


def has_issued(issuer: x509.Certificate, subject: x509.Certificate, cas_below: int) -> bool:
    try:
        subject.verify_directly_issued_by(issuer)
        limits = issuer.extensions.get_extension_for_class(x509.BasicConstraints).value
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound):
        return False
    for extension in issuer.extensions:
        if isinstance(extension.value, x509.KeyUsage) and not extension.value.key_cert_sign:
            return False
    return limits.ca and (limits.path_length is None or limits.path_length >= cas_below)
