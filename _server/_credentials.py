"""Loads the certificates that flags or settings name. Each fault is a ValueError that says what to give."""

from pathlib import Path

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
    certs: Path | None, insecure_http: bool, certification: bool = False
) -> Credentials | None:
    """A VTN's credentials from `--certs DIR`. None only with `--insecure-http` and no folder."""
    if certs is None:
        if certification:
            raise ValueError("--certification needs --certs")
        if not insecure_http:
            raise ValueError("give --certs DIR (`negawatt certs init DIR` makes one), or --insecure-http")
        return None
    try:
        credentials = Credentials.from_directory(
            certs, "vtn", password=read_secret(PASSWORD_VARIABLE), certification=certification
        )
        credentials.server_context()
    except CertificateError as error:
        raise ValueError(_with_password_hint(error)) from None
    return credentials


def _with_password_hint(error: Exception) -> str:
    return f"{error} in {PASSWORD_VARIABLE}" if str(error).endswith("its password") else str(error)
