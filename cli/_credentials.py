"""The TLS flags that several commands share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ._output import BadInput

if TYPE_CHECKING:
    from ..certs import Credentials

_F = TypeVar("_F", bound=Callable[..., Any])

PASSWORD_VARIABLE = "NEGAWATT_KEY_PASSWORD"

_FILE = click.Path(dir_okay=False, path_type=Path)

certification_option = click.option(
    "--certification", is_flag=True, help="Allow TLS 1.2 and the two cipher suites of rule 67 only."
)


def credentials_options(command: _F) -> _F:
    """Adds the arguments `cert`, `key`, `ca`, `insecure_http` and `certification`, for `load_credentials`."""
    options = [
        click.option("--cert", type=_FILE, help="Our certificate (PEM), followed by any intermediates."),
        click.option("--key", type=_FILE, help=f"Its key. If it is encrypted, set {PASSWORD_VARIABLE}."),
        click.option("--ca", type=_FILE, help="The CA of the peer's certificate.  [default: the system's]"),
        click.option("--insecure-http", is_flag=True, help="Allow http://, with no encryption or identity."),
        certification_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def load_credentials(
    cert: Path | None, key: Path | None, ca: Path | None, insecure_http: bool, certification: bool = False
) -> "Credentials | None":
    """A client's credentials. None only with `--insecure-http` and no certificate."""
    from ..certs import CertificateError, Credentials

    if cert is None:
        if key or ca or certification:
            raise BadInput("--key, --ca and --certification need --cert")
        if not insecure_http:
            raise BadInput(
                "give --cert, --key and --ca (`negawatt certs` makes test ones), or --insecure-http"
            )
        return None
    try:
        credentials = Credentials(cert, key, ca, password=_password(), certification=certification)
        credentials.client_context()
    except CertificateError as error:
        raise BadInput(_with_password_hint(error)) from None
    return credentials


def load_server_credentials(
    certs: Path | None, insecure_http: bool, certification: bool = False
) -> "Credentials | None":
    """A VTN's credentials from `--certs DIR`. None only with `--insecure-http` and no folder."""
    from ..certs import CertificateError, Credentials

    if certs is None:
        if certification:
            raise BadInput("--certification needs --certs")
        if not insecure_http:
            raise BadInput("give --certs DIR (`negawatt certs init DIR` makes one), or --insecure-http")
        return None
    try:
        credentials = Credentials.from_directory(
            certs, "vtn", password=_password(), certification=certification
        )
        credentials.server_context()
    except CertificateError as error:
        raise BadInput(_with_password_hint(error)) from None
    return credentials


def _password() -> str | None:
    return os.environ.get(PASSWORD_VARIABLE)


def _with_password_hint(error: Exception) -> str:
    return f"{error} in {PASSWORD_VARIABLE}" if str(error).endswith("its password") else str(error)
