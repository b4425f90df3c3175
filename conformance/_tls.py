"""TLS contexts that are wrong in one chosen way, and a server that notes what its clients did."""

import asyncio
import contextlib
import ssl
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from ..certs import CertificateError, Credentials
from ..certs._keys import PrivateKey, load_into_context, read_private_key
from ._settings import Settings

RSA_SUITE = "AES128-SHA256"
ECC_SUITE = "ECDHE-ECDSA-AES128-SHA256"
STANDARD_SUITES = (ECC_SUITE, RSA_SUITE)
OTHER_SUITES = "ECDHE+AESGCM:ECDHE+CHACHA20"


@dataclass(frozen=True)
class Handshake:
    suite: str
    certificate: x509.Certificate | None

    @classmethod
    def of(cls, connection: ssl.SSLObject) -> "Handshake":
        der = connection.getpeercert(binary_form=True)
        return cls((connection.cipher() or [""])[0], x509.load_der_x509_certificate(der) if der else None)

    def certificate_fault(self) -> str:
        """Rule 68's limits. The text asks for 256 bits of ECC elsewhere, but the rule is content with 224."""
        if self.certificate is None:
            return "no certificate"
        key = self.certificate.public_key()
        if self.certificate.version is not x509.Version.v3:
            return "an X.509v1 certificate"
        if not isinstance(key, rsa.RSAPublicKey | ec.EllipticCurvePublicKey):
            return "a key that is neither RSA nor ECC"
        return (
            f"a key of {key.key_size} bits"
            if key.key_size < (2048 if isinstance(key, rsa.RSAPublicKey) else 224)
            else ""
        )


def _read_ca_key(settings: Settings, path: Path) -> PrivateKey:
    try:
        return read_private_key(path, settings.key_password.encode() if settings.key_password else None)
    except CertificateError as error:
        raise ValueError(str(error)) from None


def load_variant(context: ssl.SSLContext, settings: Settings, own: Credentials, identity: str) -> None:
    """Load a copy of the suite's own certificate that is expired, untrusted or for an other-host."""
    issuer, key = own.certificate.issuer, None
    if identity != "untrusted" and settings.ca_key:
        key = _read_ca_key(settings, settings.ca_key)
    else:
        issuer = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "Unknown CA")])
    end = datetime.now(UTC) + timedelta(days=-1 if identity == "expired" else 1)
    subject, extensions = own.certificate.subject, list(own.certificate.extensions)
    if identity == "other-host":
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "other.invalid")])
        names = x509.SubjectAlternativeName([x509.DNSName("other.invalid")])
        extensions = [each for each in extensions if each.oid != names.oid]
        extensions.append(x509.Extension(names.oid, False, names))
    builder = x509.CertificateBuilder(
        issuer,
        subject,
        own.certificate.public_key(),
        x509.random_serial_number(),
        end - timedelta(days=30),
        end,
        extensions,
    )
    certificate = builder.sign(key or ec.generate_private_key(ec.SECP256R1()), hashes.SHA256())
    load_into_context(context, [certificate], own._private_key)


def context_for(
    settings: Settings, *, server: bool = False, suites: str | None = None, identity: str = "own"
) -> ssl.SSLContext:
    """`identity` is own, expired, untrusted or none. With `suites`, the version is TLS 1.2."""
    credentials = settings.credentials
    assert credentials is not None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    context.options |= ssl.OP_NO_TICKET
    if suites:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
    # A weak key has to get through the handshake to be reported.
    context.set_ciphers(f"@SECLEVEL=1:{suites or ':'.join((OTHER_SUITES, *STANDARD_SUITES))}")
    if credentials.ca:
        der = serialization.Encoding.DER
        context.load_verify_locations(
            cadata=b"".join(each.public_bytes(der) for each in credentials._trusted)
        )
    else:
        context.load_default_certs()
    for own in filter(None, (credentials.alternate if server else None, credentials)):
        if identity == "own":
            load_into_context(context, own._chain, own._private_key)
        elif identity != "none":
            load_variant(context, settings, own, identity)
    return context


async def handshake(url: str, settings: Settings, suites: str) -> Handshake | None:
    """What comes of offering just these suites; None if the server takes none of them."""
    parts = urlsplit(url)
    try:
        async with asyncio.timeout(settings.timeout.total_seconds()):
            _, writer = await asyncio.open_connection(
                parts.hostname, parts.port or 443, ssl=context_for(settings, suites=suites)
            )
    except OSError:
        return None
    result = Handshake.of(writer.get_extra_info("ssl_object"))
    writer.transport.abort()
    with contextlib.suppress(OSError):
        await writer.wait_closed()
    return result


class TlsServer:
    """Prefers the standard suites, so that it settles on another only if the client offered neither."""

    def __init__(self, settings: Settings) -> None:
        if settings.credentials is None or settings.credentials.ca is None:
            raise ValueError("to listen with TLS the suite needs a certificate, its key and the peer's CA")
        self._settings = settings
        self._suites = ":".join((*STANDARD_SUITES, OTHER_SUITES))
        self._expired: ssl.SSLContext | None = None
        self.context = context_for(settings, server=True, suites=self._suites)
        self.context.sni_callback = self._on_client_hello
        self.hellos = 0
        self.latest: Handshake | None = None
        self.rotating = False  # close each connection after one request
        self.expired_shown = self.expired_accepted = 0
        self._expired_is_next = False

    def show_expired_once(self) -> None:
        self._expired = context_for(self._settings, server=True, suites=self._suites, identity="expired")
        self._expired_is_next = self.rotating = True

    def restore(self) -> None:
        self._expired_is_next = self.rotating = False

    def _on_client_hello(
        self, connection: ssl.SSLSocket | ssl.SSLObject, name: str | None, context: object
    ) -> None:
        self.hellos += 1
        if self._expired_is_next and self._expired:
            connection.context = self._expired
            self.expired_shown += 1
            self._expired_is_next = False

    def admit(self, connection: ssl.SSLObject | None) -> bool:
        """Note a request's connection, and say whether to handle the request."""
        if connection is None:
            return False
        if connection.context is self._expired and not connection.session_reused:
            self.expired_accepted += 1
        self.latest = Handshake.of(connection)
        return True
