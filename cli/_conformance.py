"""`negawatt conformance`: judge any VTN or VEN."""

import asyncio
import functools
import importlib
import os
import runpy
import sys
from collections.abc import Callable, Coroutine
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .._server._secrets import PASSWORD_VARIABLE, read_secret
from ._conformance_lists import REST_PROFILES, cases, profile_option, rules
from ._conformance_output import show_case, show_summary
from ._credentials import credentials_options, load_credentials, load_server_credentials
from ._output import BadInput, console, json_option, print_json

if TYPE_CHECKING:
    from ..conformance import ClientCredentials, Driver, Results, Settings
    from ..devices import SiteConfig

_FILE = click.Path(dir_okay=False, writable=True, path_type=Path)
_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_BL_SECRET, _VEN_SECRETS = "NEGAWATT_BL_CLIENT_SECRET", ("NEGAWATT_CLIENT_SECRET", "NEGAWATT_CLIENT_SECRET_2")
_SECONDS = click.FloatRange(0, 86400, min_open=True)


@click.group("conformance")
def command() -> None:
    """Test any VTN or VEN as a black box, rule by rule."""


def _run_options(run: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option("--host", default="127.0.0.1", show_default=True, help="Where the suite listens."),
        click.option("--address", metavar="URL", help="The URL at which the peer reaches the suite."),
        click.option("--jid", help="Use XMPP, and log in with this JID and the certificate."),
        click.option("--xmpp-host", help="The XMPP server.  [default: from DNS]"),
        click.option("--xmpp-port", type=click.IntRange(1, 65535), default=5222, show_default=True),
        click.option(
            "--sign", is_flag=True, help="The peer is set to high security: sign, and demand signatures."
        ),
        click.option(
            "--ca-key",
            type=click.Path(exists=True, dir_okay=False, path_type=Path),
            help="The test CA's key, to issue an expired certificate with.",
        ),
        click.option(
            "--driver",
            metavar="NAME",
            help="What makes the peer act: prompt, negawatt, or a Driver as MODULE:CLASS or FILE.py:CLASS.",
        ),
        click.option("--rule", "rules", type=int, multiple=True, help="Run only what checks this rule."),
        click.option(
            "--service",
            "services",
            multiple=True,
            metavar="NAME",
            help="Run only this: general, transport, security, registration, poll, event, opt or report. "
            "OpenADR 3 has transport, general, token, object, list, privacy, webhook, event and report.",
        ),
        click.option(
            "--case", "cases", multiple=True, metavar="ID", help="Run only this case; * is a wildcard."
        ),
        click.option("--strict", is_flag=True, help='Fail on a broken "should" too.'),
        click.option(
            "--schema", type=_FOLDER, help="A folder with the official XSDs, to use in place of ours."
        ),
        click.option(
            "--timeout",
            type=_SECONDS,
            default=10,
            show_default=True,
            metavar="SECONDS",
            help="How long one answer may take.",
        ),
        click.option(
            "--skew",
            type=_SECONDS,
            default=2,
            show_default=True,
            metavar="SECONDS",
            help="How far the peer's clock may be from ours.",
        ),
        click.option("--junit", type=_FILE, help="Write JUnit XML to this file."),
        click.option("--html", type=_FILE, help="Write the HTML report to this file."),
        json_option,
    ]
    for option in reversed(options):
        run = option(run)
    return run


@command.command()
@click.argument("url")
@credentials_options
@click.option(
    "--name", default="negawatt-conformance", show_default=True, help="The VEN name to register with."
)
@click.option("--ven-id", help="The venID to register with, if the VTN has issued one.")
@click.option("--push", is_flag=True, help="Register for HTTP push, and listen for the VTN.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, help="The port to listen on.  [default: any]"
)
@click.option(
    "--api", metavar="URL", help="For --driver negawatt: the operator API. Its token is NEGAWATT_API_TOKEN."
)
@profile_option
@click.option(
    "--bl-client-id", metavar="ID", help=f"3.x: a business-logic client. Its secret is {_BL_SECRET}."
)
@click.option(
    "--ven-client-id",
    "ven_client_ids",
    metavar="ID",
    multiple=True,
    help=f"3.x: a VEN client. Give two; their secrets are {' and '.join(_VEN_SECRETS)}.",
)
@click.option("--token-url", metavar="URL", help="3.x: where tokens are issued, if on another server.")
@click.option("--public", is_flag=True, help="3.x: the VTN asks for no token.")
@click.option(
    "--wait",
    type=_SECONDS,
    default=60,
    show_default=True,
    metavar="SECONDS",
    help="3.x: how long to wait for a token to expire.",
)
@_run_options
def vtn(
    url: str,
    cert: Path | None,
    key: Path | None,
    ca: Path | None,
    insecure_http: bool,
    certification: bool,
    driver: str | None,
    api: str | None,
    bl_client_id: str | None,
    ven_client_ids: tuple[str, ...],
    wait: float,
    **options: Any,
) -> None:
    """Play a VEN, and judge the VTN at URL. With --jid, URL is the VTN's XMPP domain or JID.

    With --profile 3.0 or 3.1, URL is the base URL, such as https://vtn.example.com/openadr3/3.1.0, and
    --cert is the certificate of the suite's own https callback.
    """
    from ..conformance import judge_vtn

    if len(ven_client_ids) > len(_VEN_SECRETS):
        raise BadInput("give --ven-client-id twice, and no more")
    options["wait"] = timedelta(seconds=wait)
    options["business_client"] = _client(bl_client_id, _BL_SECRET) if bl_client_id else None
    options["ven_clients"] = tuple(map(_client, ven_client_ids, _VEN_SECRETS))
    if options["profile"] in REST_PROFILES and not (cert or key or certification):
        credentials, options["ca"] = None, ca
    else:
        credentials = load_credentials(cert, key, ca, insecure_http, certification)
    if options["profile"] in REST_PROFILES and driver == "negawatt":
        driver = None  # the suite is its own business logic

    def built_in(settings: "Settings") -> "Driver":
        from ._conformance_vtn import OperatorApiDriver

        token = os.environ.get("NEGAWATT_API_TOKEN")
        if not api or not token:
            raise BadInput("--driver negawatt needs --api URL, and the API's token in NEGAWATT_API_TOKEN")
        return OperatorApiDriver(api, token, settings.timeout)

    judge = functools.partial(judge_vtn, url.removeprefix("xmpp:"))
    _judge(judge, driver, built_in, credentials=credentials, insecure_http=insecure_http, **options)


@command.command()
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8443, show_default=True, help="The port to listen on."
)
@click.option("--certs", type=_FOLDER, help="A folder with ca.pem, vtn.pem and vtn.key.")
@click.option("--insecure-http", is_flag=True, help="Serve http://, with no encryption or identity.")
@click.option("--vtn-id", default="NegawattConformance", show_default=True, help="The suite's vtnID.")
@click.option("--ven-id", help="The venID to give a VEN that brings none.")
@click.option(
    "--market-context", metavar="URI", help="The only market context that the VEN is set to accept."
)
@click.option(
    "--wait",
    type=_SECONDS,
    default=60,
    show_default=True,
    metavar="SECONDS",
    help="How long the VEN may take to register, and to poll.",
)
@click.option(
    "--profile",
    type=click.Choice(["2.0a", "2.0b", *REST_PROFILES]),
    help="The version.  [default: 2.0b, or 2.0a if such a VEN comes]",
)
@click.option(
    "--client-id",
    metavar="ID",
    help=f"3.x: admit only this client, with the secret in {_VEN_SECRETS[0]}.  [default: any]",
)
@click.option("--report-type", default="USAGE", show_default=True, help="3.x: a type that the VEN reports.")
@click.option("--ven-url", metavar="URL", help="Where a 2.0a push VEN listens. It needs --ven-id.")
@click.option(
    "--config",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Run this site file's VEN and devices here, and judge that. It needs no driver.",
)
@click.option("--push", is_flag=True, help="For --driver negawatt: have that VEN register for HTTP push.")
@_run_options
def ven(
    certs: Path | None,
    insecure_http: bool,
    driver: str | None,
    config: Path | None,
    client_id: str | None,
    wait: float,
    push: bool,
    **options: Any,
) -> None:
    """Play a VTN, wait for a VEN, and judge it over the transport that it registers for."""
    from ..conformance import judge_ven

    credentials = load_server_credentials(certs, insecure_http)
    if certs and not options["ca_key"] and (certs / "ca.key").exists():
        options["ca_key"] = certs / "ca.key"
    options["ven_clients"] = (_client(client_id, _VEN_SECRETS[0]),) if client_id else ()
    site = None
    if config:
        if driver not in (None, "negawatt"):
            raise BadInput("--config brings its own driver; leave out --driver")
        site, driver = _load_site(config), "negawatt"
        options["market_context"] = options["market_context"] or next(
            iter(site.ven.get("market_contexts", ())), None
        )

    def built_in(settings: "Settings") -> "Driver":
        from ._conformance_ven import ReferenceVenDriver

        return ReferenceVenDriver.for_run(settings, certs, push=push, site=site)

    def announce(address: str) -> None:
        console(stderr=options["as_json"]).print(f"Waiting up to {wait:g} s for a VEN at {address}")

    judge = functools.partial(judge_ven, on_listening=announce)
    _judge(
        judge,
        driver,
        built_in,
        credentials=credentials,
        insecure_http=insecure_http,
        wait=timedelta(seconds=wait),
        **options,
    )


def _client(client_id: str, variable: str) -> "ClientCredentials":
    from ..conformance import ClientCredentials

    try:
        secret = read_secret(variable)
    except ValueError as error:
        raise BadInput(str(error)) from None
    if not secret:
        raise BadInput(f"put the secret of the client {client_id!r} in {variable}")
    return ClientCredentials(client_id, secret)


def _load_site(path: Path) -> "SiteConfig":
    from ..devices import load_site

    try:
        return load_site(path)
    except ValueError as error:
        raise BadInput(str(error)) from None


def _judge(
    judge: Callable[..., Coroutine[Any, Any, "Results"]],
    driver: str | None,
    built_in: Callable[["Settings"], "Driver"],
    *,
    jid: str | None,
    xmpp_host: str | None,
    xmpp_port: int,
    timeout: float,
    skew: float,
    junit: Path | None,
    html: Path | None,
    as_json: bool,
    **fields: Any,
) -> None:
    from ..conformance import Settings
    from ..transport import XmppAccount

    for path in filter(None, (junit, html)):
        if not os.access(path.parent, os.W_OK):
            raise BadInput(f"cannot write {path}: its folder is missing or read-only")
    screen = console(stderr=as_json)
    try:
        password = os.environ.get("NEGAWATT_XMPP_PASSWORD")
        settings = Settings(
            xmpp=XmppAccount(jid, host=xmpp_host, port=xmpp_port, password=password) if jid else None,
            key_password=read_secret(PASSWORD_VARIABLE),
            timeout=timedelta(seconds=timeout),
            skew=timedelta(seconds=skew),
            **fields,
        )
        chosen = built_in(settings) if driver == "negawatt" else _load_driver(driver)
        results = asyncio.run(judge(settings, driver=chosen, on_result=functools.partial(show_case, screen)))
    except ValueError as error:
        raise BadInput(str(error)) from None
    if junit:
        junit.write_text(results.to_junit(), encoding="utf-8")
    if html:
        html.write_text(results.to_html(), encoding="utf-8")
    show_summary(screen, results)
    if as_json:
        print_json(results.to_json())
    sys.exit(0 if results.passed else 1)


def _load_driver(name: str | None) -> "Driver | None":
    from ..conformance import Driver, PromptDriver

    if name is None or name == "prompt":
        return PromptDriver() if name else None
    source, _, class_name = name.rpartition(":")
    if not source:
        raise BadInput(f"--driver takes prompt, negawatt, MODULE:CLASS or FILE.py:CLASS, not {name!r}")
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(importlib.import_module(source))
        kind = names.get(class_name)
        if isinstance(kind, type) and issubclass(kind, Driver):
            return kind()
    except Exception as error:
        raise BadInput(f"cannot load the driver {name}: {type(error).__name__}: {error}") from None
    raise BadInput(f"{source} has no class {class_name} derived from negawatt.conformance.Driver")


command.add_command(rules)
command.add_command(cases)
