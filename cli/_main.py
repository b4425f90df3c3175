"""The command table. A command's module is imported only when that command runs."""

import importlib
from typing import Any

import click

from .. import __version__
from ._output import BadInput

# Each name is served by the click command called `command` in the module `_<name>`.
_COMMANDS = {
    "demo": "Run a day of demand response on a fast clock, from bids to payment.",
    "validate": "Check OpenADR messages against the schema.",
    "certs": "Make test certificates and show fingerprints.",
    "vtn": "Run and maintain a VTN (the server).",
    "ven": "Run a VEN (the client).",
    "conformance": "Test any VTN or VEN, rule by rule.",
    "fleet": "Simulate many VENs against a VTN.",
    "meter": "Say how a meter file reads, and what is missing.",
    "baseline": "Compute a site's baseline for a day.",
    "rrmse": "Rank baseline methods for a site by the entry test.",
    "settle": "Compute payments and penalties.",
    "battery": "Simulate a battery against a tariff.",
    "plan": "Plan the dispatches that minimise a year's peak.",
    "market": "Clear the day-ahead and real-time wholesale markets.",
}

_EXTRA_OF_MODULE = {
    "asyncpg": "postgres",
    "greenlet": "postgres",
    "slixmpp": "xmpp",
    "bacpypes3": "devices",
    "pymodbus": "devices",
    "highspy": "analysis",
    "matplotlib": "analysis",
    "python_calamine": "analysis",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"._{cmd_name}", __package__).command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except ModuleNotFoundError as error:
            module = (error.name or "").partition(".")[0]
            if module not in _EXTRA_OF_MODULE:
                raise
            extra = _EXTRA_OF_MODULE[module]
            raise BadInput(
                f"this needs the {extra} extra ({module}): in Negawatt's folder, run pip install '.[{extra}]'"
            ) from None


@click.group(cls=_LazyGroup, name="negawatt", context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="negawatt")
def main() -> None:
    """Demand response over OpenADR 2.0b, from the bid to the device to the payment."""
