"""A file of certificate revocation lists, which is read again when it changes."""

import contextlib
import logging
import re
import time
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509

from ._certificate import CertificateError, common_name, has_issued, read_file

_log = logging.getLogger("negawatt.certs")

_PEM_BLOCK = re.compile(rb"-----BEGIN X509 CRL-----.*?-----END X509 CRL-----", re.DOTALL)
_SECONDS_BETWEEN_LOOKS = 1
_SECONDS_BETWEEN_NOTICES = 24 * 3600
_MOST_VERDICTS = 100_000


class RevocationFile:
    """The CRLs in one file: any number in PEM, or one in DER. `authorities` are the CAs known so far.

    The operator supplies the file, and it can only refuse peers. So a list whose CA is not known here counts
    unverified, and one that is out of date goes on counting. Raises CertificateError if it cannot be read.
    """

    def __init__(self, path: Path, authorities: Iterable[x509.Certificate]) -> None:
        self.path = path
        self._authorities = set(authorities)
        self._next_look = self._next_notice = 0.0
        self._verdicts: dict[x509.Certificate, str] = {}
        self._version = self._file_version()
        self._load()
        self._warn_if_stale()

    def add_authorities(self, verified: Iterable[x509.Certificate]) -> None:
        """Note CAs of a chain that TLS has verified. A resumed session, which shows no chain, needs them."""
        if new := set(verified) - self._authorities:
            self._authorities = self._authorities | new
            self._verdicts = {}

    def check(self, certificate: x509.Certificate) -> None:
        """Raise CertificateError if the certificate, or a known CA above it, is revoked."""
        if time.monotonic() >= self._next_look:
            self._reload_if_changed()
        verdicts = self._verdicts
        if (verdict := verdicts.get(certificate)) is None:
            if len(verdicts) > _MOST_VERDICTS:
                verdicts.clear()
            verdict = verdicts[certificate] = self._find_revoked(certificate, ())
        if verdict:
            raise CertificateError(verdict)

    def _find_revoked(self, certificate: x509.Certificate, below: Sequence[x509.Certificate]) -> str:
        if certificate.serial_number in self._serials.get(certificate.issuer, ()):
            whose = "the CA " if below else ""
            return f"the certificate of {whose}{common_name(certificate)!r} is revoked"
        path = (*below, certificate)
        issuers = (
            each for each in self._authorities if each not in path and has_issued(each, certificate, 0)
        )
        return next(filter(None, (self._find_revoked(issuer, path) for issuer in issuers)), "")

    def _file_version(self) -> tuple[int, int, int] | None:
        with contextlib.suppress(OSError):
            status = self.path.stat()
            return status.st_ino, status.st_size, status.st_ctime_ns
        return None

    def _reload_if_changed(self) -> None:
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        if (version := self._file_version()) != self._version:
            self._version = version
            try:
                self._load()
                _log.info("read the CRL file %s again", self.path)
            except CertificateError as error:
                _log.error("%s; the lists that were read before stay in force", error)
        self._warn_if_stale()

    def _load(self) -> None:
        data = read_file(self.path, "CRL file")
        serials: dict[x509.Name, set[int]] = {}
        try:
            blocks = _PEM_BLOCK.findall(data)
            if len(blocks) != data.count(b"-----BEGIN X509 CRL"):
                raise ValueError("cut short")
            lists = [x509.load_pem_x509_crl(block) for block in blocks] or [x509.load_der_x509_crl(data)]
            for each in lists:
                serials.setdefault(each.issuer, set()).update(entry.serial_number for entry in each)
        except (ValueError, x509.InvalidVersion):
            raise CertificateError(f"{self.path} is not a whole CRL file in PEM or DER form") from None
        for each in lists:
            keys = [ca.public_key() for ca in self._authorities if ca.subject == each.issuer]
            if keys and not any(each.is_signature_valid(key) for key in keys):  # type: ignore[arg-type]
                issuer = each.issuer.rfc4514_string()
                raise CertificateError(f"a CRL in {self.path} is not signed by {issuer!r}, as it claims")
        self._serials = serials
        self._due = min((each.next_update_utc for each in lists if each.next_update_utc), default=None)
        self._verdicts = {}

    def _warn_if_stale(self) -> None:
        if self._due and self._due < datetime.now(UTC) and time.monotonic() >= self._next_notice:
            self._next_notice = time.monotonic() + _SECONDS_BETWEEN_NOTICES
            _log.warning(
                "a CRL in %s was due for renewal on %s; fetch a new one", self.path, self._due.date()
            )
