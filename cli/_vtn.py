"""`negawatt vtn`"""

import os
from pathlib import Path
from typing import Any

import click

from ._console import json_option, print_json
from ._credentials import certification_option

_FILE = click.Path(dir_okay=False, path_type=Path)
_PORT = click.IntRange(0, 65535)
_TOKEN_VARIABLE = "NEGAWATT_API_TOKEN"


@click.group("vtn")
def command() -> None:
    """Run and maintain a VTN (the server)."""


# A flag named TABLE__KEY sets that key of that table in the configuration.
@command.command()
@click.option("--config", type=_FILE, help="Settings in TOML, named as the flags are. Flags override it.")
@click.option("--db", metavar="PATH_OR_URL", help="A SQLite file, or postgresql://...  [default: vtn.db]")
@click.option("--host", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--port", type=_PORT, help="The port for VENs; 0 takes a free one.  [default: 8443]")
@click.option(
    "--certs", type=click.Path(file_okay=False, path_type=Path), help="ca.pem, vtn.pem and vtn.key."
)
@click.option("--insecure-http", is_flag=True, help="Serve plain HTTP, with no encryption or identity.")
@certification_option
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
@click.option("--xmpp", "xmpp__jid", metavar="JID", help="Serve XMPP too, as this JID.")
@click.option("--xmpp-host", "xmpp__host", metavar="HOST", help="The XMPP server.  [default: from DNS]")
@click.option("--xmpp-port", "xmpp__port", type=_PORT, help="Its port.  [default: 5222]")
@click.option("--trace", "trace__file", type=_FILE, help="Append messages to this file.")
@click.option(
    "--trace-peer", "trace__peers", multiple=True, metavar="ID", help="Trace only this venID or fingerprint."
)
@click.option("-v", "--verbose", is_flag=True, help="Log more.")
@json_option
def serve(config: Path | None, verbose: bool, as_json: bool, **flags: Any) -> None:
    """Serve VENs, the operator API and the console, until Ctrl-C or SIGTERM.

    The API's token comes from NEGAWATT_API_TOKEN; if that is unset, one is made and shown once. SIGHUP reads
    --certs again.
    """
    import logging
    import secrets

    from ._event_loop import run
    from ._vtn_config import load_config
    from ._vtn_server import Server

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("negawatt").setLevel(logging.INFO if verbose else logging.WARNING)
    given = {
        name: value for name, value in flags.items() if not (value is None or value is False or value == ())
    }
    settings = load_config(config, given)
    preset_token = os.environ.get(_TOKEN_VARIABLE, "").strip()
    token = preset_token or secrets.token_urlsafe(32)
    server = Server(settings, token)

    def announce() -> None:
        vtn, api = server.vtn, server.api
        click.echo(f"VTN {vtn.vtn_id} serves VENs at {vtn.url}", err=as_json)
        click.echo(f"Console at {api.url}, operator API at {api.url}/api/v1", err=as_json)
        if not preset_token:
            click.echo(f"API token (set {_TOKEN_VARIABLE} to choose your own): {token}", err=True)
        if api.url.startswith("http://") and not api.url.startswith(
            ("http://127.", "http://localhost:", "http://[::1]")
        ):
            click.echo(
                "Warning: the API's token travels unencrypted; give --api-cert or --api-host", err=True
            )
        if as_json:
            print_json({"vtn_id": vtn.vtn_id, "url": vtn.url, "api_url": api.url}, one_line=True)

    run(server.run(announce))
