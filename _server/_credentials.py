"""Loads the certificates that flags or settings name. Each fault is a ValueError that says what to give."""

import ssl
from pathlib import Path
from typing import Any

from ..certs import CertificateError, Credentials
from ._secrets import PASSWORD_VARIABLE, read_secret


def load_credentials(
    cert: Path | None, key: Path | None, ca: Path | None, insecure_http: bool, certification: bool = False
) -> Credentials | None:
    """A client's credentials. None only with `--insecure-http` and no certificate."""
    if cert is None:
        if key or ca or certification:
            raise ValueError("--key, --ca and --certification need --cert")
        if not insecure_http:
            raise ValueError(
                "give --cert, --key and --ca (`negawatt certs` makes test ones), or --insecure-http"
            )
        return None
    try:
        credentials = Credentials(
            cert, key, ca, password=read_secret(PASSWORD_VARIABLE), certification=certification
        )
        credentials.client_context()
    except CertificateError as error:
        raise ValueError(_with_password_hint(error)) from None
    return credentials


def load_server_credentials(
    certs: Path | None, insecure_http: bool, certification: bool = False, crl: Path | None = None
) -> Credentials | None:
    """A VTN's credentials from `--certs DIR`. None only with `--insecure-http` and no folder."""
    if certs is None:
        if certification or crl:
            raise ValueError(f"--{'crl' if crl else 'certification'} needs --certs")
        if not insecure_http:
            raise ValueError("give --certs DIR (`negawatt certs init DIR` makes one), or --insecure-http")
        return None
    try:
        credentials = Credentials.from_directory(
            certs, "vtn", password=read_secret(PASSWORD_VARIABLE), certification=certification, crl=crl
        )
        credentials.server_context()
    except CertificateError as error:
        raise ValueError(_with_password_hint(error)) from None
    return credentials


class RenewableTls:
    """Server-only TLS from a certificate file that can be read again while its port is being served."""

    def __init__(self, cert: Path, key: Path | None, flag: str) -> None:
        self._cert, self._key, self._flag = cert, key, flag
        self.context = self._current = self._load()
        # A bad file would break the live context, and an old key of another type would stay in it.
        self.context.sni_callback = self._choose_context

    def renew(self) -> None:
        """Give new connections what the files hold now. Raises ValueError, and then keeps the old."""
        self._current = self._load()

    def _choose_context(self, connection: Any, *_: object) -> None:
        connection.context = self._current

    def _load(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self._cert, self._key, read_secret(PASSWORD_VARIABLE) or "")
        except OSError as error:
            flag = self._flag
            raise ValueError(
                f"{flag}-cert {self._cert} and its {flag}-key cannot be loaded: {error}"
            ) from None
        return context


def _with_password_hint(error: Exception) -> str:
    return f"{error} in {PASSWORD_VARIABLE}" if str(error).endswith("its password") else str(error)
