"""One party's certificate, key and trusted CAs, and the TLS contexts made from them."""

import logging
import ssl
import time
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import serialization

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
from ._keys import load_into_context, read_private_key
from ._revocation import RevocationFile

_log = logging.getLogger("negawatt.certs")

_MANDATED_SUITES = "ECDHE-ECDSA-AES128-SHA256:AES128-SHA256"  # rule 67
_MODERN_SUITES = "ECDHE+AESGCM:ECDHE+CHACHA20"
_WITHOUT_OTHER_KIND = {None: "", "rsa": ":!aECDSA", "ec": ":!aRSA"}
_EXPIRY_NOTICE = timedelta(days=30)
_SECONDS_BETWEEN_NOTICES = 24 * 3600


class Credentials:
    """A party's certificate and key, and the CAs that it trusts. The files are read and checked at once.

    `cert` is a PEM file with the certificate first and then any intermediates, a DER file, or a PKCS #12
    file. `key` may be left out if it is in that file, and `password` opens an encrypted one. `ca` holds the
    trusted CAs; without it a client trusts the system's, and serving is refused. `crl` is a file of
    revocation lists for peers' certificates, which is read again when it changes.

    `alternate` is a certificate of the other kind (RSA or ECC), which a server offers as well (rule 68).
    `certification` allows TLS 1.2 and the two suites of rule 67 only; otherwise modern suites come first.

    Raises CertificateError for a file that cannot be read, a wrong password, or a key that does not match.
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
        crl: StrPath | None = None,
    ) -> None:
        self.cert = Path(cert)
        self.key = Path(cert if key is None else key)
        self.ca = None if ca is None else Path(ca)
        self.alternate = alternate
        self.certification = certification
        self._password = _as_bytes(password)
        self._chain = read_certificates(self.cert, self._password)
        self._trusted = [] if ca is None else read_certificates(ca, self._password)
        self._private_key = read_private_key(self.key, self._password)
        self._is_pem = all(b"-----BEGIN" in read_file(path, "file") for path in (self.cert, self.key))
        self.crl = None if crl is None else Path(crl)
        authorities = [*self._trusted, *self._chain[1:], *(alternate._chain[1:] if alternate else ())]
        self._revocations = None if self.crl is None else RevocationFile(self.crl, authorities)
        self._next_notice = 0.0
        self._client_contexts: dict[tuple[bool, bool, KeyKind | None], ssl.SSLContext] = {}
        self._server_contexts: dict[bool, ssl.SSLContext] = {}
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
        crl: StrPath | None = None,
    ) -> Self:
        """Load `NAME.pem` and `NAME.key`, or else `NAME.p12`, with `ca.pem`.

        `NAME-ec.pem` or `NAME-ec.p12`, if it is for the same party, is the alternate. `crl` defaults to the
        folder's `crl.pem`, if there is one. Raises CertificateError as the constructor does.
        """
        folder = Path(directory)
        secret = _as_bytes(password)
        (cert, key), (second, second_key) = _files_of(folder, name), _files_of(folder, f"{name}-ec")
        alternate = None
        if second.exists() and (
            read_certificates(second, secret)[0].subject == read_certificates(cert, secret)[0].subject
        ):
            alternate = Credentials(second, second_key, folder / "ca.pem", password=password)
        if crl is None and (folder / "crl.pem").exists():
            crl = folder / "crl.pem"
        return cls(
            cert,
            key,
            folder / "ca.pem",
            password=password,
            alternate=alternate,
            certification=certification,
            crl=crl,
        )

    def __repr__(self) -> str:
        return f"<Credentials {self.name!r} {self.kind} {self.fingerprint}>"

    @property
    def has_separate_roots(self) -> bool:
        """Whether `alternate` is from another CA than the main one, so that a peer may trust only one."""
        return self.alternate is not None and self.alternate.certificate.issuer != self.certificate.issuer

    def client_context(
        self, *, check_hostname: bool = True, show_alternate: bool = False, server_kind: KeyKind | None = None
    ) -> ssl.SSLContext:
        """Return the shared context for connecting. It shows the main certificate, unless `show_alternate`.

        With `server_kind` it uses TLS 1.2, and makes a server that has both kinds of certificate show that
        one. Raises CertificateError if a certificate is out of date, or TLS cannot use it.
        """
        key = check_hostname, show_alternate, server_kind
        if key not in self._client_contexts:
            own = self.alternate if show_alternate and self.alternate else self
            context = self._context(ssl.PROTOCOL_TLS_CLIENT, [own], server_kind)
            context.check_hostname = check_hostname
            self._client_contexts[key] = context
        return self._client_contexts[key]

    def server_context(self, *, client_certificate: bool = True) -> ssl.SSLContext:
        """Return the shared context for serving. It offers both certificates, and requires one of the client.

        Without `client_certificate` it asks for none, as OpenADR 3 has it. Raises CertificateError if a
        certificate is out of date, or if clients must show one and there is no `ca`.
        """
        if client_certificate not in self._server_contexts:
            if client_certificate and self.ca is None:
                raise CertificateError(
                    f"serving with {self.cert} needs `ca`: the CAs that issue clients' certificates"
                )
            own = [self] if self.alternate is None else [self.alternate, self]
            context = self._context(ssl.PROTOCOL_TLS_SERVER, own)
            context.verify_mode = ssl.CERT_REQUIRED if client_certificate else ssl.CERT_NONE
            self._server_contexts[client_certificate] = context
        return self._server_contexts[client_certificate]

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
        """Raise CertificateError unless `chain[0]` is in date, not revoked, and leads to a CA in `ca`."""
        path = check_chain(chain, self._trusted)
        self.check_revocation(path[0], path[1:])

    def check_revocation(
        self, certificate: x509.Certificate, issuers: Sequence[x509.Certificate] = ()
    ) -> None:
        """Raise CertificateError if `crl` lists the certificate, or a CA above it.

        `issuers` are the CAs of a chain that has been verified. They are remembered for later checks.
        """
        if self._revocations is not None:
            if issuers:
                self._revocations.add_authorities(issuers)
            self._revocations.check(certificate)

    def _context(
        self, protocol: "ssl._SSLMethod", own: Sequence["Credentials"], server_kind: KeyKind | None = None
    ) -> ssl.SSLContext:
        self.check_expiry()
        context = _new_context(protocol, self._trusted, self.certification, server_kind)
        for each in own:
            try:
                if each._is_pem:
                    context.load_cert_chain(each.cert, each.key, each._password or b"")
                else:
                    load_into_context(context, each._chain, each._private_key)
            except OSError as error:
                raise CertificateError(
                    f"TLS cannot use {each.cert} with {each.key}: {error.strerror}"
                ) from None
        return context


def anonymous_client_context(ca: StrPath | None = None, *, check_hostname: bool = True) -> ssl.SSLContext:
    """Make a context for connecting with no client certificate.

    It trusts the CAs in `ca`, or else the system's. Raises CertificateError if `ca` cannot be read.
    """
    context = _new_context(ssl.PROTOCOL_TLS_CLIENT, [] if ca is None else read_certificates(ca), False, None)
    context.check_hostname = check_hostname
    return context


def _as_bytes(password: str | bytes | None) -> bytes | None:
    return (password.encode() if isinstance(password, str) else password) or None


def _files_of(folder: Path, name: str) -> tuple[Path, Path]:
    pem, bundle = folder / f"{name}.pem", folder / f"{name}.p12"
    return (bundle, bundle) if bundle.exists() and not pem.exists() else (pem, folder / f"{name}.key")


def _new_context(
    protocol: "ssl._SSLMethod",
    trusted: Sequence[x509.Certificate],
    certification: bool,
    server_kind: KeyKind | None,
) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # operators often hand out the issuing CA alone
    context.options |= ssl.OP_NO_RENEGOTIATION  # a connection's identity must not change
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Only the suites of TLS 1.2 name a kind of key. In 1.3, Python has no way to ask for one.
    if certification or server_kind:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
    suites = _MANDATED_SUITES if certification else f"{_MODERN_SUITES}:{_MANDATED_SUITES}"  # rule 67
    context.set_ciphers(f"@SECLEVEL=2:{suites}{_WITHOUT_OTHER_KIND[server_kind]}")
    if trusted:
        context.load_verify_locations(
            cadata=b"".join(each.public_bytes(serialization.Encoding.DER) for each in trusted)
        )
    else:
        context.load_default_certs()
    return context
