"""What `negawatt conformance` prints while it runs, and at the end."""

from collections import Counter
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

    from ..conformance import CaseResult, Results

_STYLES = {"pass": "green", "warn": "yellow", "fail": "bold red", "skip": "dim"}


def show_case(screen: "Console", case: "CaseResult") -> None:
    """Print a case's outcome, with each kind of finding."""
    from rich.text import Text

    if case.id.startswith("message.") and not case.findings:
        return  # some seventy lines that the summary says in two
    rules = ", ".join(map(str, case.rules))
    line = Text.assemble(
        (f"{case.status.upper():<5}", _STYLES[case.status]), f"{case.id:<44} ", (rules, "cyan")
    )
    screen.print(line, soft_wrap=True)
    if case.status == "pass":
        return
    others = [each for each in case.findings if str(each) not in case.detail]
    for text in (case.detail, *(f"{each}{f' ({each.count} times)' * (each.count > 1)}" for each in others)):
        screen.print(Text(f"     {text}", "dim" if case.outcome == "skip" else ""), soft_wrap=True)


def show_summary(screen: "Console", results: "Results") -> None:
    """Print the counts, the reason for every skip, and the rules that did not pass."""
    from rich.text import Text

    def say(text: str, style: str = "") -> None:
        printable = "".join(each if each.isprintable() else "?" for each in text)  # the peer chose its name
        screen.print(Text(printable, style), soft_wrap=True)

    counts = (
        f"{results.count('pass')} passed, {results.count('fail')} failed, {results.count('skip')} skipped"
    )
    who = " ".join(filter(None, (results.profile, results.role, results.name or results.peer)))
    screen.print()
    say(f"{who} over {results.transport}: {counts} in {results.seconds:.0f} s", "bold")
    skipped = [each for each in results.cases if each.outcome == "skip"]
    for reason, count in Counter(each.detail for each in skipped).most_common():
        unlisted = [each.id for each in skipped if each.detail == reason and each.id.startswith("message.")]
        say(f"{count:>4} skipped: {reason}" + (f" ({', '.join(unlisted)})" if unlisted else ""), "dim")
    outcomes = results.rules | dict.fromkeys(results.partly_tested, "partly")
    for outcome, label in (
        ("fail", "Rules broken"),
        ("warn", 'Rules with a "should" broken' if results.profile < "3" else "Rules with warnings"),
        ("partly", "Rules tested only in part"),
        ("skip", "Rules not tested"),
    ):
        if numbers := [str(rule) for rule, found in outcomes.items() if found == outcome]:
            say(f"{label}: {', '.join(numbers)}", _STYLES.get(outcome, "dim"))
    say(results._rule_set.provenance, "dim")
