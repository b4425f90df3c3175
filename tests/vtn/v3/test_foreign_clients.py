"""Other people's OpenADR 3 clients, and a fuzzer of the official OpenAPI files, against our VTN."""

import asyncio
import dataclasses
import json
import os
from datetime import UTC, datetime
from pathlib import Path

import pytest
from openapi3 import official_api
from peer_environments import newer_python, peer_python
from rest_rig import HOUR, RestRig, event_body, report_body

from negawatt.schemas import Opt, Signal, Unit
from negawatt.vtn import AddressPolicy, Clock, Limits

pytestmark = pytest.mark.long

CLIENTS = [
    ("elaad", "openadr3-client==2.4.2", "3.0"),
    ("elaad", "openadr3-client==2.4.2", "3.1"),
    ("grid_coordination", "python-oa3-client==0.5.0", "3.1"),
    ("prelect", "toadr3==0.29.0", "3.0"),
    ("universal_devices", "oadr30-ven-ud==1.2.0", "3.0"),
]


@pytest.fixture
async def rig(tmp_path):
    async with RestRig(tmp_path) as made:
        made.clock = Clock()
        # No callback is allowed, so a made-up URL is never called.
        await made.start(limits=Limits(rate=0), push_to=AddressPolicy(public=False))
        yield made


async def run(rig, *command):
    trust = dict.fromkeys(("REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"), str(rig.credentials.ca))
    process = await asyncio.create_subprocess_exec(
        *command, cwd=rig.folder, env=os.environ | trust | {"no_proxy": "127.0.0.1"}, stdout=-1, stderr=-1
    )
    output, errors = await process.communicate()
    assert process.returncode == 0, (output + errors).decode()[-6000:]
    return output.decode()


@pytest.mark.parametrize(("name", "package", "version"), CLIENTS)
async def test_a_foreign_client_gets_an_order_and_reports(rig, name, package, version):
    python = peer_python(name, package, **{"python": newer_python()} if name == "elaad" else {})
    vtn, now = rig.vtn, datetime.now(UTC).replace(microsecond=0)
    ven, business = await rig.ven("site", version), await rig.business(version)
    await vtn.enroll("other", ven_id="other")
    shed = Signal.of("LOAD_DISPATCH", "delta", [(HOUR, -50)], unit=Unit.KW)
    for event_id, ven_id in (("order", "site"), ("private", "other")):
        await vtn.create_event(
            event_id=event_id, start=now + HOUR, signals=[Signal.simple(2, HOUR), shed], ven_ids=[ven_id]
        )
    usage = [{"payloadType": "USAGE", "units": "KWH"}]
    given = {
        "version": version,
        "base": ven.base,
        "ven": dataclasses.asdict(ven.secret),
        "business": dataclasses.asdict(business.secret),
        "event": event_body("", start=now + HOUR, eventName="posted"),
        "report": report_body(
            {"id": "telemetry", "programID": "telemetry"},
            [{"USAGE": 12.5}],
            start=now - HOUR,
            payloadDescriptors=usage,
        ),
    }
    output = await run(rig, python, Path(__file__).parent / "clients" / f"{name}.py", json.dumps(given))

    assert json.loads(output.splitlines()[-1]) == ["telemetry", "order", *["posted"] * (name == "elaad")]
    assert [(each.opt, each.implied) for each in await vtn.event_responses("order")] == [(Opt.IN, True)]
    (reading,) = await vtn.readings("site")
    if name == "universal_devices":  # it reports its state, whatever is asked
        assert (reading.r_id, reading.status.online) == ("meter/OPERATING_STATE", True)
    else:
        assert (reading.r_id, reading.start, reading.value, reading.unit) == (
            "meter",
            now - HOUR,
            12.5,
            Unit.KWH,
        )


@pytest.mark.parametrize("role", ["ven", "business"])
async def test_schemathesis_finds_no_server_error(rig, version, role):
    python = peer_python("schemathesis", "schemathesis==4.32.5")
    ven, business = await rig.ven("site", version), await rig.business(version)
    program = await business.post("/programs", {"programName": "seed"})
    event = await business.post("/events", event_body(program["id"]))
    own = await ven.post("/vens", {"venName": "site"})
    seeds = {
        "programID": program,
        "eventID": event,
        "venID": own,
        "resourceID": await ven.post(ven.resources(own), {"resourceName": "r", "venID": own["id"]}),
        "reportID": await ven.post("/reports", report_body(event, [{"USAGE": 1}])),
    }
    document = json.loads(json.dumps(official_api(version), default=str))
    pin_ids(document, {name: seed["id"] for name, seed in seeds.items()})
    (rig.folder / "api.json").write_text(json.dumps(document))
    client = ven if role == "ven" else business
    options = (
        "--checks not_a_server_error --max-examples 12 --seed 1 --phases fuzzing --workers 1 "
        "--exclude-method DELETE --exclude-path-regex mqtt --suppress-health-check all "
        f"--url {client.base} --tls-verify {rig.credentials.ca}"
    )
    await run(
        rig,
        python.with_name("schemathesis"),
        "run",
        "api.json",
        *options.split(),
        "-H",
        f"Authorization: Bearer {client.token}",
    )
    statuses = rig.vtn._rest.application.statuses
    assert statuses[201] > 8 and statuses[400] > 8 and max(statuses) < 500, statuses


def pin_ids(node, ids):
    """Let each ID be that of a seeded object, so that requests get past the look-up."""
    if isinstance(node, dict):
        if node.get("in") == "path" and node.get("name") in ids:
            node["schema"] = {"type": "string", "enum": [ids[node["name"]]]}
        for name in ids.keys() & node.get("properties", {}).keys():
            node["properties"][name] = {"type": "string", "enum": [ids[name]]}
    for inner in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        pin_ids(inner, ids)
