"""`negawatt ven run`: a VEN that prints what happens to it, and drives a site's devices if given one."""

import os
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .._server._secrets import read_secret
from ._credentials import PASSWORD_VARIABLE, credentials_options
from ._output import BadInput, json_option, print_json

if TYPE_CHECKING:
    from ..certs import Credentials
    from ..devices import SiteConfig
    from ..schemas import Event
    from ..ven import EventChange, Registration, Ven
    from ._ven_service import CredentialFiles

_FILE = click.Path(dir_okay=False, path_type=Path)
_XMPP_PASSWORD = "NEGAWATT_XMPP_PASSWORD"
_BASIC_PASSWORD = "NEGAWATT_BASIC_PASSWORD"
_CLIENT_SECRET = "NEGAWATT_CLIENT_SECRET"
_BEARER_TOKEN = "NEGAWATT_BEARER_TOKEN"
_AS_GIVEN = (
    *("name", "state", "ven_id", "vtn_id", "insecure_http", "sign", "verify", "strict", "report_only"),
    *("groups", "resources", "market_contexts", "signals", "act_on_test_events", "poll_jitter", "profile"),
    *("http_proxy", "follow_vtn_time", "client_id", "token_url", "scope"),
)
_DURATIONS = ("poll_interval", "save_readings_every")
_RELEASE_TRIES = 3

_Emit = Callable[[dict[str, object]], None]


@click.group()
def command() -> None:
    """Run a VEN (the client)."""


@command.command()
@click.argument("url", required=False)
@click.option("--name", help="The VEN's name, as the VTN has enrolled it.")
@credentials_options
@click.option("--basic-user", metavar="NAME", help=f"Use HTTP Basic, with the password in {_BASIC_PASSWORD}.")
@click.option("--http-proxy", metavar="URL", help="An outgoing proxy; '' for none.  [default: HTTPS_PROXY]")
@click.option("--state", type=_FILE, help="Keep the registration, events and unsent readings in this file.")
@click.option(
    "--save-readings-every", metavar="PT15M", help="The most that a power cut can lose.  [default: PT15M]"
)
@click.option("--own-clock", is_flag=True, help="Go by this machine's clock even where the VTN's differs.")
@click.option("--config", type=_FILE, help="A site's devices, in TOML. Flags override its [ven] table.")
@click.option("--ven-id", help="A venID that was issued in advance.")
@click.option("--vtn-id", help="Register only with a VTN that has this vtnID.")
@click.option("--sign", is_flag=True, help="Sign every message.")
@click.option("--verify", is_flag=True, help="Ignore messages that lack a valid signature.")
@click.option("--strict", is_flag=True, help="Tolerate none of other stacks' quirks.")
@click.option("--group", "groups", multiple=True, metavar="ID", help="A group that the VEN is in.")
@click.option("--resource", "resources", multiple=True, metavar="ID", help="A resource that it has.")
@click.option(
    "--market-context", "market_contexts", multiple=True, metavar="URI", help="A program to accept."
)
@click.option("--signal", "signals", multiple=True, metavar="NAME", help="A further signal to accept.")
@click.option("--act-on-test-events", is_flag=True, help="Apply test events' signals too.")
@click.option("--report-only", is_flag=True, help="Register as a VEN that takes no events.")
@click.option(
    "--profile",
    type=click.Choice(["2.0b", "2.0a", "3.0", "3.1"]),
    help="2.0a needs --ven-id.  [default: 2.0b; with --client-id, the VTN's 3.x]",
)
@click.option("--client-id", help=f"Use OpenADR 3, with the client secret in {_CLIENT_SECRET}.")
@click.option("--token-url", metavar="URL", help="Where to get tokens.  [default: the VTN's]")
@click.option("--scope", help="The scopes to ask for, separated by spaces.  [default: none]")
@click.option("--poll-interval", metavar="PT10S", help="In ISO 8601 or seconds.  [default: the VTN's]")
@click.option("--poll-jitter", type=float, help="Lengthen each wait by up to this share.  [default: 0.1]")
@click.option("--push-port", type=click.IntRange(0, 65535), help="Listen here for pushes, and do not poll.")
@click.option("--push-host", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--push-address", metavar="URL", help="What the VTN should call, if not that host and port.")
@click.option("--vtn-fingerprint", multiple=True, help="Take pushes only from this certificate.")
@click.option("--xmpp", metavar="JID", help=f"Use XMPP in place of a URL. It reads {_XMPP_PASSWORD}, if set.")
@click.option("--xmpp-host", help="The XMPP server.  [default: from DNS]")
@click.option("--xmpp-port", type=click.IntRange(1, 65535), help="Its port.  [default: 5222]")
@click.option(
    "--xmpp-discover-at", metavar="JID", help="Whom to ask for the VTN's services, if not the server."
)
@click.option("--trace", type=_FILE, help="Append every message sent and received to this file.")
@click.option("-v", "--verbose", is_flag=True, help="Log more.")
@json_option
def run(as_json: bool, verbose: bool, config: Path | None, **flags: Any) -> None:
    """Register with the VTN at URL and follow its events, until Ctrl-C or SIGTERM.

    Without --config it opts in to every event with standard signals, and prints them. SIGHUP, or replacing
    the files, reloads the certificate. A bearer token is read from NEGAWATT_BEARER_TOKEN.
    """
    import asyncio
    import logging

    from ..ven import StateError
    from ._ven_service import serve

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("negawatt").setLevel(logging.INFO if verbose else logging.WARNING)
    given = {
        key: value for key, value in flags.items() if value is not None and value is not False and value != ()
    }
    if given.pop("own_clock", False):
        given["follow_vtn_time"] = False
    site = None
    try:
        if config is not None:
            from ..devices import load_site

            site = load_site(config, recover=True)
        options = dict(site.ven if site else {}) | given
        files = _credential_files(options)
        renewable = [each for each in (files, _client_secret_file(options)) if each]
        ven = _build(options, files)
        _print_notices(ven, _print_line if as_json else _print_text)
        if site:
            ven.attach(site)
    except (ValueError, OSError, BadInput) as error:
        _release(site)
        raise BadInput(str(error)) from None
    try:
        asyncio.run(serve(ven, renewable))
    except StateError as error:  # the VEN has released the site, unless another VEN has it
        raise BadInput(str(error)) from None
    except OSError as error:
        if "state" not in options:
            _release(site)
        raise BadInput(f"cannot listen for pushes: {error}; choose another --push-port") from None


def _release(site: "SiteConfig | None") -> None:
    """Release what an earlier run may have left shed, before giving up."""
    import asyncio

    async def release(site: "SiteConfig") -> None:
        for _ in range(_RELEASE_TRIES):
            if await site.release():
                return

    if site is not None:
        asyncio.run(release(site))


def _credential_files(options: dict[str, Any]) -> "CredentialFiles[Credentials] | None":
    """Read the certificate. One that is out of date is no reason to stop: it or the clock may be mended."""
    from ..certs import CertificateError, Credentials
    from ._ven_service import CredentialFiles

    cert, key, ca = (options.get(each) for each in ("cert", "key", "ca"))
    certification = options.get("certification", False)
    if cert is None:
        if key or certification:
            raise BadInput("--key and --certification need --cert")
        is_secure = options.get("url", "" if "xmpp" in options else "https:").startswith("https:")
        if not (is_secure or options.get("insecure_http")):
            raise BadInput("give an https:// URL, or --cert, --key and --ca for XMPP, or --insecure-http")
        return None

    def load() -> Credentials:
        return Credentials(
            cert, key, ca, password=read_secret(PASSWORD_VARIABLE), certification=certification
        )

    try:
        return CredentialFiles([each for each in (cert, key, ca) if each], load)
    except CertificateError as error:
        hint = f" in {PASSWORD_VARIABLE}" if str(error).endswith("its password") else ""
        raise BadInput(f"{error}{hint}") from None


def _client_secret_file(options: dict[str, Any]) -> "CredentialFiles[str] | None":
    from ._ven_service import CredentialFiles

    if "client_id" not in options or not (path := os.environ.get(f"{_CLIENT_SECRET}_FILE")):
        return None
    return CredentialFiles([Path(path)], lambda: _secret(_CLIENT_SECRET, "--client-id"))


def _secret(variable: str, flag: str) -> str:
    if (secret := read_secret(variable)) is None:
        raise BadInput(f"{flag} needs its secret in the environment variable {variable}")
    return secret


def _build(options: dict[str, Any], files: "CredentialFiles[Credentials] | None") -> "Ven":
    from ..ven import Push, Trace, Ven, XmppAccount

    def chosen(**names: str) -> dict[str, Any]:
        return {argument: options[key] for argument, key in names.items() if key in options}

    if "name" not in options and "client_id" not in options:
        raise BadInput("give the VEN's --name")
    if "url" not in options and "xmpp" not in options:
        raise BadInput("give the VTN's URL, such as https://vtn.example.com, or --xmpp JID")
    push = chosen(
        port="push_port", host="push_host", address="push_address", vtn_fingerprints="vtn_fingerprint"
    )
    if push and "port" not in push:
        raise BadInput("--push-host, --push-address and --vtn-fingerprint need --push-port")
    xmpp = chosen(jid="xmpp", host="xmpp_host", port="xmpp_port", discover_at="xmpp_discover_at")
    if xmpp and "jid" not in xmpp:
        raise BadInput("--xmpp-host, --xmpp-port and --xmpp-discover-at need --xmpp JID")
    user = options.get("basic_user")
    settings = {each: options[each] for each in _AS_GIVEN if each in options}
    settings |= {each: _duration(each, options[each]) for each in _DURATIONS if each in options}
    return Ven(
        options.get("url"),
        credentials=files.credentials if files else None,
        ca=None if files else options.get("ca"),
        basic_auth=(user, _secret(_BASIC_PASSWORD, "--basic-user")) if user else None,
        client_secret=_secret(_CLIENT_SECRET, "--client-id") if "client_id" in options else None,
        bearer_token=None if user or xmpp or "client_id" in options else read_secret(_BEARER_TOKEN) or None,
        push=Push(**push) if push else None,
        xmpp=XmppAccount(**xmpp, password=read_secret(_XMPP_PASSWORD)) if xmpp else None,
        trace=Trace(options["trace"]) if "trace" in options else None,
        replace_damaged_state=True,
        **settings,
    )


def _duration(option: str, given: str | timedelta) -> timedelta:
    from ..schemas import parse_duration

    if not isinstance(given, str):
        return given
    try:
        return parse_duration(given) if given.startswith("P") else timedelta(seconds=float(given))
    except (ValueError, OverflowError):
        flag = "--" + option.replace("_", "-")
        raise BadInput(f"{flag} takes a duration such as PT10S or 0.5, not {given!r}") from None


def _print_notices(ven: "Ven", emit: _Emit) -> None:
    def tell(type_: str, **facts: object) -> None:
        emit({"type": type_, "time": ven.clock.now(), **facts})

    @ven.on_registration
    async def registration(held: "Registration | None") -> None:
        if held is None:
            tell("unregistered")
        else:
            tell("registered", ven_id=held.ven_id, registration_id=held.registration_id, vtn_id=held.vtn_id)

    @ven.on_event_change
    async def event(event: "Event", change: "EventChange") -> None:
        known = next((each for each in ven.events if each.event.event_id == event.event_id), None)
        tell(
            "event",
            event_id=event.event_id,
            change=change,
            modification_number=event.modification_number,
            opt=known.opt if known else None,
            start=(known or event).start,
            end=(known or event).end,
            test=event.is_test,
        )

    @ven.on_any_signal
    async def signal(name: str, value: float | None) -> None:
        now = None if value is None else ven.in_force(name)
        tell(
            "signal",
            name=name,
            value=value,
            signal_type=now.signal.type if now else None,
            unit=str(now.signal.unit) if now and now.signal.unit else None,
            event_id=now.event.event_id if now else None,
        )


def _print_line(line: dict[str, object]) -> None:
    print_json(line, one_line=True)


def _print_text(line: dict[str, Any]) -> None:
    if line["type"] == "registered":
        text = f"registered as {line['ven_id']} with {line['vtn_id'] or 'the VTN'}"
    elif line["type"] == "event":
        end = f"{line['end']:%Y-%m-%d %H:%M:%S}" if line["end"] else "cancelled"
        text = f"{'test ' * line['test']}event {line['event_id']} {line['change']}"
        if line["change"] in ("new", "modified"):
            text += f": from {line['start']:%Y-%m-%d %H:%M:%S} UTC until {end}, {line['opt'] or 'over'}"
    elif line["type"] == "signal":
        state = "released" if line["value"] is None else f"= {line['value']:g} {line['unit'] or ''}"
        text = f"signal {line['name']} {state}".rstrip()
    else:
        text = "no longer registered"
    safe = "".join(each if each.isprintable() else "?" for each in text)  # the VTN chose these IDs
    click.echo(f"{line['time']:%Y-%m-%d %H:%M:%S}Z {safe}")
