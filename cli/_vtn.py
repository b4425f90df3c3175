"""`negawatt vtn`"""

import logging
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from .._server._secrets import TOKEN_VARIABLE, read_secret
from ._credentials import certification_option
from ._output import BadInput, json_option, print_json

if TYPE_CHECKING:
    from ..vtn import Database

_log = logging.getLogger("negawatt.vtn")

_T = TypeVar("_T")
_FILE = click.Path(dir_okay=False, path_type=Path)
_PORT = click.IntRange(0, 65535)

_config_option = click.option(
    "--config",
    type=_FILE,
    envvar="NEGAWATT_CONFIG",
    help="Settings in TOML. NEGAWATT_* variables override it, and flags override both.",
)
_db_option = click.option(
    "--db", metavar="PATH_OR_URL", help="A SQLite file, or postgresql://...  [default: vtn.db]"
)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except ValueError as error:  # how the server reports a wrong setting
            raise BadInput(str(error)) from None


@click.group("vtn", cls=_Commands)
def command() -> None:
    """Run and maintain a VTN (the server)."""


# A flag named TABLE__KEY sets that key of that table in the configuration.
@command.command()
@_config_option
@_db_option
@click.option("--workers", type=int, metavar="N", help="Processes that share the ports.  [default: 1]")
@click.option("--host", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--port", type=_PORT, help="The port for VENs; 0 takes a free one.  [default: 8443]")
@click.option(
    "--certs", type=click.Path(file_okay=False, path_type=Path), help="ca.pem, vtn.pem and vtn.key."
)
@click.option("--crl", type=_FILE, help="A list of revoked certificates.  [default: crl.pem in --certs]")
@click.option("--insecure-http", is_flag=True, help="Serve plain HTTP, with no encryption or identity.")
@certification_option
@click.option("--rest-port", type=_PORT, help="Serve OpenADR 3.0 and 3.1 on this port too.  [default: off]")
@click.option("--rest-cert", type=_FILE, help="That port's certificate.  [default: that of --certs]")
@click.option("--rest-key", type=_FILE, help="Its key.")
@click.option("--public-url", metavar="URL", help="That port's address as clients see it, behind a proxy.")
@click.option("--api-host", help="The address of the operator API and console.  [default: --host]")
@click.option("--api-port", type=_PORT, help="Their port.  [default: 8081]")
@click.option("--api-cert", type=_FILE, help="Serve them over HTTPS with this certificate.")
@click.option("--api-key", type=_FILE, help="Its key.")
@click.option("--vtn-id", metavar="ID", help="[default: NegawattVTN]")
@click.option("--poll-interval", metavar="PT10S", help="How often VENs should poll.  [default: PT10S]")
@click.option("--open-enrollment", is_flag=True, help="Let VENs register without being enrolled.")
@click.option("--sign", is_flag=True, help="Sign every message.")
@click.option("--verify", is_flag=True, help="Refuse messages that lack a valid signature.")
@click.option("--strict", is_flag=True, help="Tolerate none of other stacks' quirks.")
@click.option(
    "--rate-limit", type=float, metavar="N", help="Requests a second from one VEN; 0 is off.  [default: 100]"
)
@click.option(
    "--push-allow", "push__allow", multiple=True, metavar="NETWORK", help="Push to this private network too."
)
@click.option(
    "--trusted-proxy", "proxy__addresses", multiple=True, metavar="NETWORK", help="A proxy that ends TLS."
)
@click.option(
    "--proxy-header",
    "proxy__header",
    metavar="NAME",
    help="Its certificate header.  [default: X-Client-Cert]",
)
@click.option("--xmpp", "xmpp__jid", metavar="JID", help="Serve XMPP too, as this JID.")
@click.option("--xmpp-host", "xmpp__host", metavar="HOST", help="The XMPP server.  [default: from DNS]")
@click.option("--xmpp-port", "xmpp__port", type=_PORT, help="Its port.  [default: 5222]")
@click.option("--trace", "trace__file", type=_FILE, help="Append messages to this file.")
@click.option(
    "--trace-peer", "trace__peers", multiple=True, metavar="ID", help="Trace only this venID or fingerprint."
)
@click.option("--keep-readings", metavar="P400D", help="Delete older readings.  [default: keep all]")
@click.option("--keep-events", metavar="P400D", help="Delete older events and answers.  [default: keep all]")
@click.option("--log-format", type=click.Choice(["text", "json"]), help="[default: text]")
@click.option("-v", "--verbose", is_flag=True, help="Log more.")
@json_option
def serve(config: Path | None, as_json: bool, **flags: Any) -> None:
    """Serve VENs, the operator API and the console, until Ctrl-C or SIGTERM.

    The API's token comes from NEGAWATT_API_TOKEN; if that is unset, one is made and shown once. SIGHUP reads
    --certs, --rest-cert and --api-cert again.
    """
    import secrets

    from .._server._assembly import Addresses, Server, allow_many_connections, tell_systemd_ready
    from .._server._config import load_config
    from .._server._environment import describe_stray_variables
    from .._server._event_loop import run
    from .._server._logging import start_logging
    from .._server._supervisor import Supervisor

    settings = load_config(config, _given(flags), checks_trading=True)
    start_logging(settings)
    for warning in describe_stray_variables(settings):
        _log.warning("%s", warning)
    allow_many_connections()
    preset_token = (read_secret(TOKEN_VARIABLE) or "").strip()
    token = preset_token or secrets.token_urlsafe(32)

    def announce(at: Addresses) -> None:
        if not (as_json and settings.log_format == "json"):  # then standard error holds only JSON
            click.echo(f"VTN {settings.vtn_id} serves VENs at {at.url}", err=as_json)
            if at.rest_url:
                bases = f"{at.rest_url}/openadr3/3.0.1 and {at.rest_url}/openadr3/3.1.0"
                click.echo(f"OpenADR 3 at {bases}", err=as_json)
            click.echo(f"Console at {at.api_url}, operator API at {at.api_url}/api/v1", err=as_json)
        if not preset_token:
            click.echo(f"API token (set {TOKEN_VARIABLE} to choose your own): {token}", err=True)
        if not at.api_url.startswith(("https://", "http://127.", "http://localhost:", "http://[::1]")):
            _log.warning("the API's token travels unencrypted; give --api-cert or --api-host")
        if as_json:
            addresses = {"vtn_id": settings.vtn_id, "url": at.url, "api_url": at.api_url}
            print_json(addresses | ({"rest_url": at.rest_url} if at.rest_url else {}), one_line=True)
        tell_systemd_ready()

    if settings.workers > 1:
        Supervisor(settings, token).run(announce)
    else:
        run(Server(settings, token).run(announce))


@command.command()
@click.argument("file", type=click.Path(dir_okay=False))
@_config_option
@_db_option
@json_option
def backup(file: str, config: Path | None, db: str | None, as_json: bool) -> None:
    """Write one moment of the database to a new FILE, while the VTN runs.

    FILE is a SQLite database, whichever kind it came from. To restore it, use `negawatt vtn copy`.
    """
    _copy(_find_database(config, db), lambda database: database.backup(file), as_json)


@command.command()
@click.argument("source")
@click.argument("target")
@json_option
def copy(source: str, target: str, as_json: bool) -> None:
    """Move to PostgreSQL, or restore a backup: copy all of SOURCE into a new TARGET.

    Each is a SQLite file or a postgresql:// URL. Stop the VTN first. SOURCE is left as it is.
    """
    from .._server._config import with_password

    _copy(with_password(source), lambda database: database.copy_to(with_password(target)), as_json)


@command.command()
@_config_option
@_db_option
@json_option
def migrate(config: Path | None, db: str | None, as_json: bool) -> None:
    """Bring the database's tables up to this version, and show the progress.

    `serve` does so too, but in silence. It is all or nothing, so it is safe to interrupt and to run again.
    """

    def show(step: str) -> None:
        click.echo(step, err=True)

    name, applied = _maintain(_find_database(config, db), lambda database: database.migrate(show))
    click.echo(f"{name} is up to date; applied {', '.join(applied) or 'nothing'}", err=as_json)
    if as_json:
        print_json({"applied": applied})


def _find_database(config: Path | None, db: str | None) -> str:
    from .._server._config import load_config
    from .._server._environment import describe_stray_variables

    settings = load_config(config, _given({"db": db}))
    for warning in describe_stray_variables(settings):
        click.echo(warning, err=True)
    return settings.db


def _copy(
    source: str, work: Callable[["Database"], Coroutine[Any, Any, dict[str, int]]], as_json: bool
) -> None:
    name, tables = _maintain(source, work)
    rows = sum(tables.values())
    click.echo(f"Copied {rows:,} rows in {len(tables)} tables from {name}", err=as_json)
    if as_json:
        print_json({"rows": rows, "tables": tables})


def _maintain(location: str, work: Callable[["Database"], Coroutine[Any, Any, _T]]) -> tuple[str, _T]:
    """Run `work` on a database with no VTN started. Return the database's name and the result."""
    from .._server._event_loop import run
    from ..trading import Trading
    from ..vtn import Conflict, DatabaseUnavailable, Vtn

    try:
        vtn = Vtn(location, port=None)
        vtn.attach(Trading())  # for its migrations
        return str(vtn.database), run(work(vtn.database))
    except (Conflict, DatabaseUnavailable) as error:
        raise BadInput(str(error)) from None


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value for name, value in flags.items() if not (value is None or value is False or value == ())
    }
