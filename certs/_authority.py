"""A certificate authority in a folder, for tests, pilots and closed fleets."""

import ipaddress
import os
import re
import secrets
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from ._certificate import CertificateError, KeyKind, StrPath, read_certificates
from ._credentials import Credentials
from ._keys import PrivateKey, read_private_key

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_ROOT_NAMES = ("ca", "ca-rsa", "ca-ec")
_CA_LIFETIME = timedelta(days=20 * 365)
_LIFETIME = timedelta(days=825)
_BACKDATING = timedelta(days=1)  # devices' clocks run behind


class Authority:
    """The CA in `directory` (`ca.pem`, `ca.key`). Certified products use the OpenADR Alliance's CAs.

    If there is a `ca-ec.key`, ECC certificates come from that second root.
    Raises CertificateError if the folder holds no CA, or a key that is not its own.
    """

    def __init__(self, directory: StrPath) -> None:
        self.directory = Path(directory)
        self.ca = self.directory / "ca.pem"
        if not self.ca.exists():
            raise CertificateError(f"{directory} has no ca.pem; run `negawatt certs init {directory}` first")
        main = self._read_root("ca")
        separate = (self.directory / "ca-ec.key").exists() and len(read_certificates(self.ca)) > 1
        self._roots = {"rsa": main, "ec": self._read_root("ca-ec") if separate else main}

    @classmethod
    def create(cls, directory: StrPath, *, hosts: Iterable[str] = (), separate_roots: bool = False) -> Self:
        """Make a CA, and the VTN's RSA and ECC certificates (`vtn`, `vtn-ec`) for `hosts` and loopback.

        With `separate_roots` there is an RSA root and an ECC root, as the OpenADR Alliance has: `ca.pem`
        holds both, and `ca-rsa.pem` and `ca-ec.pem` one each. Raises CertificateError for a bad host name, or
        if the files exist or cannot be written.
        """
        folder = Path(directory)
        names = _host_names(hosts)
        _refuse_overwriting(folder, *_ROOT_NAMES, "vtn", "vtn-ec")
        root, key = _new_root("rsa")
        if separate_roots:
            second, second_key = _new_root("ec")
            _write(folder, "ca-rsa", [root], None, None)
            _write(folder, "ca-ec", [second], second_key, None)
        _write(folder, "ca", [root, second] if separate_roots else [root], key, None)
        authority = cls(folder)
        expires = datetime.now(UTC) + _LIFETIME
        authority._issue("vtn", "vtn", "rsa", names, expires, None)
        authority._issue("vtn-ec", "vtn", "ec", names, expires, None)
        return authority

    def _read_root(self, stem: str) -> tuple[x509.Certificate, PrivateKey]:
        certificate = read_certificates(self.directory / f"{stem}.pem")[0]
        key = read_private_key(self.directory / f"{stem}.key", None)
        if key.public_key() != certificate.public_key():
            raise CertificateError(
                f"{stem}.key in {self.directory} does not belong to the first certificate in {stem}.pem"
            )
        return certificate, key

    def issue(
        self,
        name: str,
        *,
        key: KeyKind = "rsa",
        hosts: Iterable[str] = (),
        valid_for: timedelta = _LIFETIME,
        password: str | None = None,
        replace: bool = False,
    ) -> Credentials:
        """Write `NAME.pem` and `NAME.key`, with `name` as the CN, for client and server use.

        `hosts` are the names, besides loopback, under which the party serves (a push VEN). A negative
        `valid_for` gives an expired certificate, to test refusals with. Raises CertificateError for a bad
        name or host, or if the files exist and `replace` is not set.
        """
        reserved = ("ca",) if self._roots["rsa"] is self._roots["ec"] else _ROOT_NAMES
        if not re.fullmatch(r"\w[\w.@ -]*", name) or len(name.encode()) > 64 or name.lower() in reserved:
            raise CertificateError(
                f"{name!r} cannot name a certificate: use up to 64 letters, digits, spaces and . _ - @, "
                "start with a letter or digit, and leave 'ca' to the authority"
            )
        names = _host_names(hosts)
        if not replace:
            _refuse_overwriting(self.directory, name)
        self._issue(name, name, key, names, datetime.now(UTC) + valid_for, password)
        return Credentials(
            self.directory / f"{name}.pem", self.directory / f"{name}.key", self.ca, password=password
        )

    def _issue(
        self,
        stem: str,
        name: str,
        kind: KeyKind,
        hosts: list[x509.GeneralName],
        expires: datetime,
        password: str | None,
    ) -> None:
        key = _new_key(kind)
        root, root_key = self._roots[kind]
        purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        certificate = (
            _builder(_subject(name), key, min(expires, root.not_valid_after_utc), is_ca=False)
            .issuer_name(root.subject)
            .add_extension(x509.SubjectAlternativeName(hosts), False)
            .add_extension(x509.ExtendedKeyUsage(purposes), False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(root_key.public_key()), False)
            .sign(root_key, hashes.SHA256())
        )
        _write(self.directory, stem, [certificate], key, password)


def _new_key(kind: KeyKind) -> PrivateKey:
    if kind == "rsa":
        return rsa.generate_private_key(65537, 2048)  # rule 68
    if kind == "ec":
        return ec.generate_private_key(ec.SECP256R1())
    raise CertificateError(f"key must be 'rsa' or 'ec', not {kind!r}")


def _new_root(kind: KeyKind) -> tuple[x509.Certificate, PrivateKey]:
    key = _new_key(kind)
    subject = _subject(f"Negawatt test CA {secrets.token_hex(4)}")
    builder = _builder(subject, key, datetime.now(UTC) + _CA_LIFETIME, is_ca=True)
    return builder.issuer_name(subject).sign(key, hashes.SHA256()), key


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


def _builder(
    subject: x509.Name, key: PrivateKey, expires: datetime, *, is_ca: bool
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        # The mandated RSA suite sends the session key under the server's.
        key_encipherment=not is_ca and isinstance(key, rsa.RSAPrivateKey),
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(datetime.now(UTC), expires) - _BACKDATING)
        .not_valid_after(expires)
        .add_extension(x509.BasicConstraints(ca=is_ca, path_length=None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
    )


def _host_names(hosts: Iterable[str]) -> list[x509.GeneralName]:
    given = [hosts] if isinstance(hosts, str) else list(hosts)
    return [_host_name(host) for host in dict.fromkeys([*given, *_LOOPBACK])]


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        pass
    try:
        name = host.encode("idna").decode()
    except UnicodeError:
        name = ""
    if not re.fullmatch(r"(\*\.)?[\w-]+(\.[\w-]+)*", name):
        raise CertificateError(
            f"{host!r} is not a host name or an IP address, such as vtn.example.com (no scheme or port)"
        )
    return x509.DNSName(name)


def _refuse_overwriting(folder: Path, *stems: str) -> None:
    for path in (folder / f"{stem}.{suffix}" for stem in stems for suffix in ("pem", "key")):
        if os.path.lexists(path):
            raise CertificateError(
                f"{path} exists and peers may rely on it; move it away or use another name"
            )


def _write(
    folder: Path,
    stem: str,
    certificates: list[x509.Certificate],
    key: PrivateKey | None,
    password: str | None,
) -> None:
    pem = serialization.Encoding.PEM
    files = [("pem", b"".join(each.public_bytes(pem) for each in certificates), 0o644)]
    if key is not None:
        encryption = (
            serialization.BestAvailableEncryption(password.encode())
            if password
            else serialization.NoEncryption()
        )
        files.insert(0, ("key", key.private_bytes(pem, serialization.PrivateFormat.PKCS8, encryption), 0o600))
    draft = f".{secrets.token_hex(8)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Both are whole before either replaces an older file.
        for suffix, content, mode in files:
            with open(os.open(folder / f"{draft}.{suffix}", os.O_WRONLY | os.O_CREAT, mode), "wb") as file:
                file.write(content)
        for suffix, _, _ in files:
            os.replace(folder / f"{draft}.{suffix}", folder / f"{stem}.{suffix}")
    except OSError as error:
        if folder.is_dir():
            for leftover in folder.glob(f"{draft}.*"):
                leftover.unlink()
        raise CertificateError(f"cannot write {stem}.pem and its key in {folder}: {error.strerror}") from None
