"""`negawatt certs`: test certificates and fingerprints."""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from ._credentials import PASSWORD_VARIABLE
from ._output import BadInput, json_option, print_json

if TYPE_CHECKING:
    from ..certs import Credentials

_directory = click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
_hosts = click.option(
    "--host",
    "hosts",
    metavar="NAME",
    multiple=True,
    help="A name or address to serve under, besides loopback.",
)


@click.group()
def command() -> None:
    """Make test certificates and show fingerprints."""


@command.command()
@_directory
@_hosts
@click.option(
    "--separate-roots", is_flag=True, help="Make an RSA root and an ECC root, as the OpenADR Alliance has."
)
@json_option
def init(directory: Path, hosts: tuple[str, ...], separate_roots: bool, as_json: bool) -> None:
    """Make a CA in DIR, and the VTN's RSA and ECC certificates."""
    from ..certs import Authority, Credentials

    with _plain_errors():
        authority = Authority.create(directory, hosts=hosts, separate_roots=separate_roots)
        vtn = Credentials.from_directory(directory, "vtn")
    made = [each for each in (vtn, vtn.alternate) if each]
    if as_json:
        return print_json({"ca": str(authority.ca), "certificates": [_facts(each) for each in made]})
    click.echo(f"{authority.ca}  the CA, for every party to trust; keep ca.key secret")
    if separate_roots:
        click.echo(
            f"{directory / 'ca-rsa.pem'}, {directory / 'ca-ec.pem'}  each root alone; keep ca-ec.key secret"
        )
    for each in made:
        _show(each)
    click.echo(f"Next, for each VEN: negawatt certs issue {directory} NAME")


@command.command()
@_directory
@click.argument("name")
@click.option(
    "--key", type=click.Choice(["rsa", "ec"]), default="rsa", show_default=True, help="The kind of key."
)
@_hosts
@click.option(
    "--days", type=click.IntRange(1, 7300), default=825, show_default=True, help="How long it is valid."
)
@click.option("--encrypt", is_flag=True, help=f"Encrypt the key with the password in {PASSWORD_VARIABLE}.")
@click.option("--replace", is_flag=True, help="Overwrite NAME's files. The fingerprint changes.")
@json_option
def issue(
    directory: Path,
    name: str,
    key: Literal["rsa", "ec"],
    hosts: tuple[str, ...],
    days: int,
    encrypt: bool,
    replace: bool,
    as_json: bool,
) -> None:
    """Make DIR/NAME.pem and DIR/NAME.key, signed by the CA in DIR."""
    from ..certs import Authority

    password = os.environ.get(PASSWORD_VARIABLE) if encrypt else None
    if encrypt and not password:
        raise BadInput(f"--encrypt needs the password in {PASSWORD_VARIABLE}")
    with _plain_errors():
        issued = Authority(directory).issue(
            name, key=key, hosts=hosts, valid_for=timedelta(days=days), password=password, replace=replace
        )
    if as_json:
        return print_json(_facts(issued))
    _show(issued)


@command.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@json_option
def fingerprint(file: Path, as_json: bool) -> None:
    """Print the OpenADR fingerprint of the certificate in FILE (PEM, DER or PKCS #12)."""
    from .. import certs

    with _plain_errors():
        value = certs.fingerprint(file, password=os.environ.get(PASSWORD_VARIABLE))
    if as_json:
        return print_json({"fingerprint": value})
    click.echo(value)


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    from ..certs import CertificateError

    try:
        yield
    except CertificateError as error:
        raise BadInput(str(error)) from None


def _facts(credentials: "Credentials") -> dict[str, object]:
    return {
        "name": credentials.name,
        "kind": credentials.kind,
        "cert": str(credentials.cert),
        "key": str(credentials.key),
        "fingerprint": credentials.fingerprint,
        "expires": credentials.expires,
    }


def _show(credentials: "Credentials") -> None:
    click.echo(
        f"{credentials.cert}  {credentials.kind.upper()}, valid until {credentials.expires:%Y-%m-%d}, "
        f"fingerprint {credentials.fingerprint}"
    )
