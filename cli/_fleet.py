"""`negawatt fleet`"""

import contextlib
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ._output import BadInput, console, json_option, print_json

if TYPE_CHECKING:
    from ..certs import Credentials

_F = TypeVar("_F", bound=Callable[..., Any])

_SPARE_FILES = 100
_JOINING_A_SECOND = 50
_BUSY = 0.8  # of a core; beyond it, the simulator's own queue shows in the waits


def _parse_span(_: click.Context, option: click.Parameter, text: str | None) -> timedelta | None:
    from ..schemas import parse_duration

    if text is None:
        return None
    try:
        span = parse_duration(text) if text.startswith("P") else timedelta(seconds=float(text))
    except (ValueError, OverflowError):
        raise click.BadParameter(f"give a duration such as PT10S, or seconds; not {text!r}") from None
    if span < timedelta(0) or (not span and option.name != "ramp"):
        raise click.BadParameter(f"it must be above zero, not {text}")
    if option.name == "report_every" and span.microseconds:
        raise click.BadParameter(f"OpenADR counts in whole seconds, not {text}")
    return span


def _span_option(flag: str, default: str | None, help: str) -> Callable[[_F], _F]:
    return click.option(
        flag, metavar="PT10S", default=default, show_default=True, callback=_parse_span, help=help
    )


@click.command("fleet")
@click.argument("url")
@click.option("--vens", type=click.IntRange(1, 1_000_000), default=100, show_default=True, help="How many.")
@_span_option("--duration", "PT1M", "How long to measure, once they have joined.")
@_span_option(
    "--ramp", None, "Spread their joining over this long; 0 is all at once.  [default: 50 a second]"
)
@_span_option("--poll-interval", None, "[default: the VTN's]")
@_span_option("--report-every", "PT1M", "How often each offers to report.")
@click.option(
    "--points", type=click.IntRange(0, 1000), default=1, show_default=True, help="Data points of each VEN."
)
@click.option("--name", default="fleet", show_default=True, help="The VENs are NAME-000001 and so on.")
@click.option(
    "--certs",
    type=click.Path(file_okay=False, path_type=Path),
    help="A test CA from `negawatt certs init`. It issues each VEN a certificate, which is kept there.",
)
@click.option("--insecure-http", is_flag=True, help="Allow http://, with no encryption or identity.")
@click.option("--sign", is_flag=True, help="Sign every message.")
@click.option("--verify", is_flag=True, help="Count a reply that lacks a valid signature as a failure.")
@json_option
def command(url: str, vens: int, name: str, certs: Path | None, as_json: bool, **flags: Any) -> None:
    """Simulate many VENs against the VTN at URL, and say how long its replies take.

    Each has its own connection. It registers, polls, reports made-up readings and opts in to every event.
    Use a test VTN with open enrolment: the VENs and their readings stay in it. The exit code is 1 if any
    request failed. Ctrl-C ends the run early.
    """
    from .._server._event_loop import run
    from .._simulation._fleet._run import run_fleet
    from .._simulation._fleet._ven import FleetPlan
    from ..schemas import CreatePartyRegistration, encode
    from ..transport import TransportError

    if certs is None and not flags["insecure_http"]:
        raise BadInput("give --certs DIR (the folder that the test VTN uses), or --insecure-http")
    if certs is None and (flags["sign"] or flags["verify"]):
        raise BadInput("--sign and --verify need --certs")
    if flags["ramp"] is None:
        flags["ramp"] = timedelta(seconds=vens / _JOINING_A_SECOND)
    _allow_open_files(vens + _SPARE_FILES)
    names = [f"{name}-{number:06d}" for number in range(1, vens + 1)]
    try:
        encode(CreatePartyRegistration(ven_name=name))
        credentials = (
            dict(zip(names, _issue_credentials(certs, names), strict=True)) if certs else dict.fromkeys(names)
        )
        plan = FleetPlan(url=url, **flags)
        plan.client(credentials[names[0]]).check_url(url)
    except ValueError as error:
        raise BadInput(str(error)) from None
    try:
        result = run(run_fleet(plan, credentials, lambda line: click.echo(line, err=True)))
    except TransportError as error:
        raise click.ClickException(str(error)) from None
    if as_json:
        print_json(result)
    else:
        _print_result(result)
    if result["simulator_cpu"] > _BUSY:
        click.echo(
            "Warning: the simulator itself was the limit. Run several, each with its own --name.", err=True
        )
    if result["failures"] or result["registered"] < vens:
        raise SystemExit(1)


def _issue_credentials(folder: Path, names: list[str]) -> "list[Credentials | None]":
    from ..certs import Authority, Credentials

    authority = Authority(folder)
    return [
        Credentials.from_directory(folder, name)
        if (folder / f"{name}.pem").exists()
        else authority.issue(name, key="ec")
        for name in names
    ]


def _allow_open_files(count: int) -> None:
    with contextlib.suppress(ImportError):  # Windows has no such limit
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            try:
                resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
            except (ValueError, OSError):
                raise BadInput(
                    f"so many VENs need {count} open files, and the limit is {hard}; raise `ulimit -Hn`"
                ) from None


def _print_result(result: dict[str, Any]) -> None:
    from rich.table import Table

    screen = console()
    screen.print(f"{result['registered']:,} of {result['vens']:,} VENs registered.")
    for phase, title in (("joining", "Joining"), ("running", "Running")):
        table = Table(title=f"{title}, for {result[phase]['seconds']:.1f} s", title_justify="left", box=None)
        for heading in ("Request", "Answered", "A second", "Median ms", "99% ms", "Longest ms"):
            table.add_column(heading, justify="left" if heading == "Request" else "right")
        for kind, row in result[phase]["requests"].items():
            figures = (f"{row[key]:,.1f}" for key in ("per_second", "median_ms", "p99_ms", "longest_ms"))
            table.add_row(kind, f"{row['count']:,}", *figures)
        if table.row_count:
            screen.print("", table)
    screen.print(f"\nAcknowledged: {result['readings']:,} readings, {result['answers']:,} answers to events.")
    screen.print(f"The simulator used {result['simulator_cpu']:.0%} of a core.")
    for failure in result["failures"]:
        screen.print(f"Failed {failure['count']:,} times: {failure['example']}")
