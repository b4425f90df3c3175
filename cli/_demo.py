"""`negawatt demo`"""

from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ._market_options import DAY, FILE
from ._meter_options import MeterFlags, meter_options
from ._output import BadInput, json_option, print_json

if TYPE_CHECKING:
    from .._simulation._demo._scenario import Scenario

_DEFAULT_DAY = date(2026, 7, 15)


@click.command("demo")
@click.option(
    "--program", type=click.Choice(["us-pge-cbp"]), help="Play a month of this program in place of the day."
)
@click.option("--meter", "path", type=FILE, help="Let the factory replay this meter file. Needs --day.")
@click.option("--day", type=DAY, help=f"The day to play.  [default: {_DEFAULT_DAY}]")
@click.option("--holidays", metavar="REGION", default="KR", help="As KR, US-CA or none.  [default: KR]")
@click.option("--seed", type=click.IntRange(0), default=1, help="For the generated loads.  [default: 1]")
@click.option("--serve", is_flag=True, help="Afterwards, keep the console open until Ctrl-C.")
@click.option(
    "--api-port", type=click.IntRange(0, 65535), default=0, help="The console's port.  [default: a free one]"
)
@meter_options
@json_option
def command(
    program: str | None,
    path: Path | None,
    day: date | None,
    holidays: str,
    seed: int,
    serve: bool,
    api_port: int,
    meter: MeterFlags,
    as_json: bool,
) -> None:
    """Run a day of demand response on a fast clock, from bids to payment.

    A VTN and six VENs talk OpenADR 2.0b, 3.0 and 3.1 over TLS on loopback. Sites bid for 10:00-11:00, and
    the system operator orders a reduction for 14:00-17:00. One site opts out, and a reserve site covers it.

    With --program, a Californian month is played in dollars, from the nomination to the payout file.
    """
    from .._server._event_loop import run
    from .._simulation._demo._day import play_day
    from .._simulation._demo._month import play_month
    from .._simulation._demo._serving import PortUnavailable
    from ._demo_output import print_month, print_results

    if program and (path or day or holidays != "KR"):
        raise BadInput("--program plays a month of its own, and takes no --meter, --day or --holidays")
    play = (
        partial(play_month, seed)
        if program
        else partial(play_day, _scenario(path, day, holidays, seed, meter))
    )
    try:
        run(
            play(
                narrate=lambda line: click.echo(line, err=as_json),
                show_results=print_json if as_json else print_month if program else print_results,
                api_port=api_port if serve else None,
            )
        )
    except PortUnavailable as error:
        raise BadInput(str(error)) from None
    except KeyboardInterrupt:
        if not serve:
            raise


def _scenario(path: Path | None, day: date | None, holidays: str, seed: int, meter: MeterFlags) -> "Scenario":
    from .._simulation._demo._replay import prepare_replay
    from .._simulation._demo._scenario import Scenario, generate_sites
    from ..market import Calendar

    if path and not day:
        raise BadInput("--meter needs --day, the day of the file on which the event is to run")
    region = None if holidays.lower() == "none" else holidays
    try:
        calendar = Calendar(region)
    except ValueError as error:
        raise BadInput(f"--holidays: {error}") from None
    day = day or _DEFAULT_DAY
    if not 1991 <= day.year < 2100:
        raise BadInput(f"--day {day} is out of range: choose a day from 1991 to 2099")
    try:
        replayed = prepare_replay(path, meter.inspect(path), day, calendar) if path else None
    except ValueError as error:
        raise BadInput(str(error)) from None
    return Scenario(
        day=day,
        holidays=region,
        seed=seed,
        replay=replayed,
        sites=generate_sites(day, calendar, seed, replayed),
    )
