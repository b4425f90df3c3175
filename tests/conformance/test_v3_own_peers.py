"""Our own OpenADR 3 VTN and VEN break no rule."""

import pki
import pytest
from conformance_rig import SECOND, finish, new_clock, our_vtn, settings_for, troubles

from negawatt.cli._conformance_ven import ReferenceVenDriver
from negawatt.conformance import ClientCredentials, judge_ven, judge_vtn

VERSIONS = {"3.0": "3.0.1", "3.1": "3.1.0"}


def skipped(results):
    return {each.id: each.detail for each in results.cases if each.outcome == "skip"}


async def clients_of(vtn):
    issued = [await vtn.add_business_client("suite")]
    for name in ("first", "second"):
        issued.append(await vtn.issue_secret((await vtn.enroll(name)).ven_id))
    business, *vens = (ClientCredentials(each.client_id, each.client_secret) for each in issued)
    return {"business_client": business, "ven_clients": tuple(vens)}


@pytest.mark.parametrize("profile", VERSIONS)
async def test_our_vtn_passes(profile):
    clock = new_clock()
    async with our_vtn(clock, credentials=pki.vtn(), rest_port=0, token_lifetime=60 * SECOND) as vtn:
        settings = settings_for(
            profile=profile, credentials=pki.ven(), wait=60 * SECOND, **await clients_of(vtn)
        )
        url = f"{vtn.rest_url}/openadr3/{VERSIONS[profile]}"
        results = await finish(clock, judge_vtn(url, settings, clock=clock))
    assert (troubles(results), list(skipped(results))) == ({}, ["vtn.event.own-events"])


@pytest.mark.parametrize(
    ("profile", "push"),
    [
        pytest.param("3.0", False, marks=pytest.mark.long),
        ("3.1", False),
        pytest.param("3.1", True, marks=pytest.mark.long),
    ],
)
async def test_our_ven_passes(profile, push):
    clock = new_clock()
    pki.ven("ven")
    settings = settings_for(profile=profile, credentials=pki.vtn(), ca_key=pki.directory() / "ca.key")
    driver = ReferenceVenDriver.for_run(settings, pki.directory(), push=push, clock=clock, seed=1)
    results = await finish(clock, judge_ven(settings, driver=driver, clock=clock))
    assert troubles(results) == {}
    optional = ("ven.report.forecast", *([] if push else ["ven.webhook.", "message.https-callback"]))
    assert {name: why for name, why in skipped(results).items() if not name.startswith(optional)} == {}
