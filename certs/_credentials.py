"""One party's certificate, key and trusted CAs, and the TLS contexts made from them."""

import logging
import ssl
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from ._certificate import (
    CertificateError,
    KeyKind,
    StrPath,
    check_chain,
    check_dates,
    common_name,
    fingerprint,
    key_kind,
    read_certificates,
    read_file,
)

PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey

_log = logging.getLogger("negawatt.certs")

_MANDATED_SUITES = "ECDHE-ECDSA-AES128-SHA256:AES128-SHA256"  # rule 67
_MODERN_SUITES = "ECDHE+AESGCM:ECDHE+CHACHA20"
_EXPIRY_NOTICE = timedelta(days=30)
_SECONDS_BETWEEN_NOTICES = 24 * 3600


class Credentials:
    """A party's certificate and key, and the CAs that it trusts. The files are read and checked at once.

    `cert` is a PEM file with the certificate first, then any intermediates. `key` may be left out if it is
    in that file, and `password` opens an encrypted one. `ca` holds the trusted CAs; without it a client
    trusts the system's, and serving is refused.

    `alternate` is a certificate of the other kind (RSA or ECC), which a server offers as well (rule 68).
    `certification` allows TLS 1.2 and the two suites of rule 67 only; otherwise modern suites come first.
    """

    def __init__(
        self,
        cert: StrPath,
        key: StrPath | None = None,
        ca: StrPath | None = None,
        *,
        password: str | bytes | None = None,
        alternate: "Credentials | None" = None,
        certification: bool = False,
    ) -> None:
        self.cert = Path(cert)
        self.key = Path(cert if key is None else key)
        self.ca = None if ca is None else Path(ca)
        self.alternate = alternate
        self.certification = certification
        self._password = (password.encode() if isinstance(password, str) else password) or None
        self._chain = read_certificates(self.cert)
        self._trusted = [] if ca is None else read_certificates(ca)
        self._private_key = read_private_key(self.key, self._password)
        self._next_notice = 0.0
        self._client_contexts: dict[bool, ssl.SSLContext] = {}
        self._server_context: ssl.SSLContext | None = None
        self.certificate: x509.Certificate = self._chain[0]
        self.fingerprint: str = fingerprint(self.certificate)
        self.name: str = common_name(self.certificate)
        self.kind: KeyKind = key_kind(self.certificate)
        self.expires: datetime = self.certificate.not_valid_after_utc
        if self._private_key.public_key() != self.certificate.public_key():
            raise CertificateError(
                f"the key {self.key} does not belong to the first certificate in {self.cert}; "
                "give the matching key, and put the party's own certificate before any intermediates"
            )
        if alternate is not None and alternate.kind == self.kind:
            raise CertificateError(
                f"{self.cert} and {alternate.cert} are both {self.kind.upper()} certificates; "
                "a server can offer one RSA and one ECC certificate"
            )

    @classmethod
    def from_directory(
        cls,
        directory: StrPath,
        name: str,
        *,
        password: str | bytes | None = None,
        certification: bool = False,
    ) -> Self:
        """`NAME.pem`, `NAME.key` and `ca.pem`. `NAME-ec.pem`, if for the same party, is the alternate."""
        folder = Path(directory)
        cert, second = folder / f"{name}.pem", folder / f"{name}-ec.pem"
        alternate = None
        if second.exists() and read_certificates(second)[0].subject == read_certificates(cert)[0].subject:
            alternate = Credentials(second, second.with_suffix(".key"), folder / "ca.pem", password=password)
        return cls(
            cert,
            folder / f"{name}.key",
            folder / "ca.pem",
            password=password,
            alternate=alternate,
            certification=certification,
        )

    def __repr__(self) -> str:
        return f"<Credentials {self.name!r} {self.kind} {self.fingerprint}>"

    def client_context(self, *, check_hostname: bool = True) -> ssl.SSLContext:
        """The shared context for connecting. It shows the main certificate, never the alternate."""
        if check_hostname not in self._client_contexts:
            context = self._context(ssl.PROTOCOL_TLS_CLIENT, [self])
            context.check_hostname = check_hostname
            self._client_contexts[check_hostname] = context
        return self._client_contexts[check_hostname]

    def server_context(self) -> ssl.SSLContext:
        """The shared context for serving. It offers both certificates and requires one of the client."""
        if self._server_context is None:
            if self.ca is None:
                raise CertificateError(
                    f"serving with {self.cert} needs `ca`: the CAs that issue clients' certificates"
                )
            own = [self] if self.alternate is None else [self.alternate, self]
            self._server_context = self._context(ssl.PROTOCOL_TLS_SERVER, own)
        return self._server_context

    def check_expiry(self) -> None:
        """Raise CertificateError once a certificate is out of date. In its last 30 days, warn daily."""
        now = time.time()
        if now < self._next_notice:
            return
        both = [self] if self.alternate is None else [self, self.alternate]
        for own in both:
            try:
                check_dates(own.certificate)  # rule 516
            except CertificateError as error:
                raise CertificateError(f"{own.cert}: {error}") from None
            for each in own._chain:
                if each.not_valid_after_utc - datetime.now(UTC) < _EXPIRY_NOTICE:
                    _log.warning(
                        "the certificate of %r expires on %s UTC; replace it before then",
                        common_name(each),
                        f"{each.not_valid_after_utc:%Y-%m-%d %H:%M}",
                    )
        self._next_notice = min(now + _SECONDS_BETWEEN_NOTICES, *(own.expires.timestamp() for own in both))

    def check_trust(self, chain: Sequence[x509.Certificate]) -> None:
        """Raise CertificateError unless `chain[0]` is in date and leads to one of the CAs in `ca`."""
        check_chain(chain, self._trusted)

    def _context(self, protocol: "ssl._SSLMethod", own: Sequence["Credentials"]) -> ssl.SSLContext:
        self.check_expiry()
        context = ssl.SSLContext(protocol)
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # operators often hand out the issuing CA alone
        context.options |= ssl.OP_NO_RENEGOTIATION  # a connection's identity must not change
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if self.certification:  # rule 67
            context.maximum_version = ssl.TLSVersion.TLSv1_2
            context.set_ciphers(f"@SECLEVEL=2:{_MANDATED_SUITES}")
        else:
            context.set_ciphers(f"@SECLEVEL=2:{_MODERN_SUITES}:{_MANDATED_SUITES}")
        if self._trusted:
            context.load_verify_locations(
                cadata=b"".join(each.public_bytes(serialization.Encoding.DER) for each in self._trusted)
            )
        else:
            context.load_default_certs()
        for each in own:
            try:
                context.load_cert_chain(each.cert, each.key, each._password or b"")
            except OSError as error:
                raise CertificateError(
                    f"TLS cannot use {each.cert} with {each.key} ({error.strerror}); both must be in PEM form"
                ) from None
        return context


def read_private_key(path: Path, password: bytes | None) -> PrivateKey:
    data = read_file(path, "key file")
    encrypted = b"ENCRYPTED" in data
    if b"PRIVATE KEY-----" not in data:
        raise CertificateError(f"{path} holds no private key in PEM form; give the key file")
    if encrypted and password is None:
        raise CertificateError(f"the key {path} is encrypted; give its password")
    try:
        # The key is the party's own, and proving its primes would add 50 ms to every start.
        key = serialization.load_pem_private_key(
            data, password if encrypted else None, unsafe_skip_rsa_key_validation=True
        )
    except (ValueError, TypeError, UnsupportedAlgorithm):
        cause = "the password is wrong" if encrypted else "it is damaged or of an unknown kind"
        raise CertificateError(f"cannot open the key {path}: {cause}") from None
    if not isinstance(key, PrivateKey):
        raise CertificateError(f"the key {path} is neither RSA nor ECC, which are all that OpenADR allows")
    return key
