"""The TLS flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from .._server._secrets import PASSWORD_VARIABLE as PASSWORD_VARIABLE
from ._output import BadInput

if TYPE_CHECKING:
    from ..certs import Credentials

_F = TypeVar("_F", bound=Callable[..., Any])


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
    from .._server import _credentials

    try:
        return _credentials.load_credentials(cert, key, ca, insecure_http, certification)
    except ValueError as error:
        raise BadInput(str(error)) from None


def load_server_credentials(
    certs: Path | None, insecure_http: bool, certification: bool = False
) -> "Credentials | None":
    """A VTN's credentials from `--certs DIR`. None only with `--insecure-http` and no folder."""
    from .._server import _credentials

    try:
        return _credentials.load_server_credentials(certs, insecure_http, certification)
    except ValueError as error:
        raise BadInput(str(error)) from None
