"""The suite against openleadr. docs/conformance.md lists what whole runs find."""

import pytest
from conformance_rig import SECOND, case, finish, new_clock, settings_for
from openleadr_drivers import Client, Server
from ports import free_port

from negawatt.conformance import judge_ven, judge_vtn, list_cases

pytestmark = pytest.mark.filterwarnings("ignore")


def broken(results):
    return {rule for rule, outcome in results.rules.items() if outcome == "fail"}


async def test_its_server_breaks_these_rules_and_no_others():
    url = f"http://127.0.0.1:{free_port()}"
    cases = tuple(
        each.id for each in list_cases() if each.id.startswith("vtn.") and "open-ended" not in each.id
    )
    # It reads the real clock. Ours starts ahead, so that no event starts there, however slow the machine is.
    clock = new_clock(ahead=600 * SECOND)
    results = await finish(clock, judge_vtn(url, settings_for(cases=cases), driver=Server(), clock=clock))

    assert broken(results) == {27, 48, 103, 105, 115, 301, 303, 309, 324, 327, 338, 500, 506, 511, 517}
    assert case(results, "message.interval-start").findings[0].path.endswith("/intervals/interval/dtstart")
    assert case(results, "vtn.event.cancel").outcome == "pass"


async def test_its_client_breaks_these_rules_and_no_others():
    cases = ("ven.event.wrong-vtn-id", "ven.event.other-target", "ven.report.one-shot-usage")
    results = await judge_ven(settings_for(cases=cases, timeout=30 * SECOND), driver=Client())

    assert broken(results) == {21, 48, 331}
    assert case(results, "ven.report.one-shot-usage").outcome == "pass"
