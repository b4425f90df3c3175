"""`negawatt fleet` against a real VTN, whose database must hold what the fleet says was acknowledged."""

import asyncio
import json
import shutil
import signal
import socket
import sys
from datetime import UTC, datetime, timedelta

import pki
import pytest
from click.testing import CliRunner

from negawatt.cli import main
from negawatt.schemas import Opt, Signal
from negawatt.vtn import Vtn

BRIEFLY = ["--vens", 3, "--ramp", 0, "--duration", 0.1, "--poll-interval", 0.2]


async def fleet(*arguments):
    return await asyncio.to_thread(CliRunner().invoke, main, ["fleet", *map(str, arguments)])


async def until(check):
    async with asyncio.timeout(120):
        while not await check():
            await asyncio.sleep(0.05)


async def test_the_vtn_holds_what_the_fleet_counted(tmp_path):
    vtn, registrations = Vtn(tmp_path / "vtn.db", insecure_http=True, open_enrollment=True), []
    vtn.on_registration(registrations.append)

    async def all_have_reported():
        return len({(each.ven_id, each.r_id) for each in (await vtn.readings()).items}) == 6

    async def both_are_back():
        kinds = [each.kind for each in await vtn.messages(renewed.ven_id)]
        return "oadrCreatedPartyRegistration" in kinds and len(registrations) == 4

    async with vtn:
        hour = timedelta(hours=1)
        await vtn.create_event(
            event_id="peak", start=datetime.now(UTC) + hour, signals=[Signal.simple(1, hour)], everyone=True
        )
        flags = [*BRIEFLY, "--duration", "PT5M", "--report-every", "PT1S", "--points", 2, "--json"]
        command = [sys.executable, "-m", "negawatt", "fleet", vtn.url, "--insecure-http", *map(str, flags)]
        process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        try:
            await until(all_have_reported)
            renewed, cancelled, _ = (await vtn.list_vens()).items
            await vtn.update_ven(renewed.ven_id, trace=True)
            await vtn.request_reregistration(renewed.ven_id)
            await vtn.cancel_registration(cancelled.ven_id)
            await until(both_are_back)
        finally:
            process.send_signal(signal.SIGINT)
            result = json.loads((await process.communicate())[0])
        vens = (await vtn.list_vens()).items
        assert sorted(ven.name for ven in vens if ven.registered) == [f"fleet-00000{n}" for n in (1, 2, 3)]
        assert (await vtn.get_ven(renewed.ven_id)).registration_id == renewed.registration_id
        assert len((await vtn.readings()).items) == result["readings"]
        assert [answer.opt for answer in (await vtn.event_responses("peak")).items] == [Opt.IN] * 3
    assert (process.returncode, result["registered"], result["answers"], result["failures"]) == (0, 3, 4, [])
    waits = result["joining"]["requests"]["oadrCreatePartyRegistration"]
    assert 0 < waits["median_ms"] <= waits["p99_ms"] <= waits["longest_ms"]


async def test_each_ven_has_its_own_certificate_and_keeps_it(tmp_path):
    for name in ("ca.pem", "ca.key"):
        shutil.copy(pki.directory() / name, tmp_path)
    secured = {"credentials": pki.vtn(), "sign": True, "verify": True}
    async with Vtn(tmp_path / "vtn.db", open_enrollment=True, **secured) as vtn:
        for _ in range(2):
            done = await fleet(vtn.url, "--certs", tmp_path, "--sign", "--verify", *BRIEFLY)
            assert done.exit_code == 0, done.output
            assert "3 of 3 VENs registered" in done.stdout
        assert len({ven.fingerprint for ven in (await vtn.list_vens()).items}) == 3


async def test_a_vtn_that_turns_them_away_is_quoted(tmp_path):
    async with Vtn(tmp_path / "vtn.db", insecure_http=True) as vtn:
        done = await fleet(vtn.url, "--insecure-http", *BRIEFLY)
    assert done.exit_code == 1
    assert "0 of 3 VENs" in done.stdout and "Failed 3 times" in done.stdout and "not enrolled" in done.stdout


async def test_a_vtn_that_is_away_is_named():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        done = await fleet(f"http://127.0.0.1:{reserved.getsockname()[1]}", "--insecure-http")
    assert done.exit_code == 1 and "cannot reach" in done.output


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--certs DIR"),
        ("--insecure-http --sign", "need --certs"),
        ("--insecure-http --duration soon", "such as PT10S"),
        ("--insecure-http --duration nan", "such as PT10S"),
        ("--insecure-http --poll-interval 0", "above zero"),
        ("--insecure-http --report-every 0.5", "whole seconds"),
        ("--insecure-http --name \x01", "XML cannot carry"),
        ("--certs absent", "has no ca.pem"),
    ],
)
async def test_a_wrong_flag_is_named(flags, cause):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        done = await fleet(f"http://127.0.0.1:{reserved.getsockname()[1]}", *flags.split())
    assert done.exit_code == 2 and cause in done.output, done.output
