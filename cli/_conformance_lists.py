"""`negawatt conformance rules` and `cases`: what the suite checks."""

from dataclasses import asdict

import click

from ._output import console, json_option, print_json

REST_PROFILES = ("3.0", "3.1")
profile_option = click.option(
    "--profile",
    type=click.Choice(["2.0b", *REST_PROFILES]),
    default="2.0b",
    show_default=True,
    help="The version.",
)


@click.command()
@profile_option
@json_option
def rules(profile: str, as_json: bool) -> None:
    """Print each rule, and how many checks it has for a VTN and for a VEN."""
    from rich.table import Table

    from ..conformance import list_rules

    listed = list_rules(profile)
    checked = sum(each.reason is None for each in listed)
    if as_json:
        print_json({"checked": checked, "labelled_by": "model", "rules": [asdict(each) for each in listed]})
        return
    table = Table("Rule", "Service", "VTN", "VEN", "Summary", box=None, pad_edge=False)
    for each in listed:
        summary = each.summary + (f" ({each.level})" if each.level else "")
        summary += f". Not checked: {each.reason}" if each.reason else ""
        table.add_row(
            str(each.number), each.service, str(len(each.vtn) or "-"), str(len(each.ven) or "-"), summary
        )
    screen = console()
    screen.print(table)
    screen.print(
        f"\n{checked} of the {len(listed)} rules that show on the wire are checked (model-labelled)."
    )


@click.command()
@profile_option
@json_option
def cases(profile: str, as_json: bool) -> None:
    """Print each scenario and each check on messages, with its rules."""
    from rich.table import Table

    from ..conformance import list_cases

    if as_json:
        print_json({"cases": [asdict(each) for each in list_cases(profile)]})
        return
    table = Table("Case", "Rules", "What it shows", box=None, pad_edge=False)
    table.columns[0].no_wrap = True
    for each in list_cases(profile):
        table.add_row(each.id, ", ".join(map(str, each.rules)), each.title)
    console().print(table)
