"""`negawatt conformance`, on the real clock, and the reports that it writes."""

import asyncio
import io
import json
import shutil
import socket
from pathlib import Path

import pki
import pytest
from click.testing import CliRunner
from conformance_rig import case, drop, our_vtn, proxy, put, run_on_vtn, sends
from faulty_vtn3 import FaultyVtn
from lxml import etree, html
from reference import system_program

from negawatt.cli import main
from negawatt.conformance import PromptDriver
from negawatt.transport import Clock
from negawatt.vtn import OperatorApi

NO_NOTICE = sends("oadrDistributeEvent", drop("x-eiNotification"), put("vtnComment", "<script>x()</script>"))


async def negawatt(*arguments, **options):
    return await asyncio.to_thread(CliRunner().invoke, main, ["conformance", *map(str, arguments)], **options)


async def test_a_faulty_vtn_gives_exit_1_and_three_reports_that_agree(tmp_path):
    files = ("--junit", tmp_path / "r.xml", "--html", tmp_path / "r.html", "--json")
    async with (
        our_vtn() as vtn,
        OperatorApi(vtn, token="secret", port=0) as api,
        proxy(vtn.url, NO_NOTICE, peer_is_client=False) as url,
    ):
        flags = ("--insecure-http", "--driver", "negawatt", "--api", api.url, "--timeout", 60)
        cases = ("--case", "vtn.event.create", "--case", "*.no-certificate")
        run = await negawatt("vtn", url, *flags, *cases, *files, env={"NEGAWATT_API_TOKEN": "secret"})
        refused = await negawatt("vtn", url, *flags, env={"NEGAWATT_API_TOKEN": "wrong"})
        [event] = (await vtn.list_events()).items
    assert refused.exit_code == 2 and "HTTP 401" in refused.stderr
    assert event.event.status == "cancelled"

    assert run.exit_code == 1 and "Rules broken: 105" in run.stderr
    results = json.loads(run.stdout)
    assert {each["id"]: (each["outcome"], each["rules"]) for each in results["cases"]} == {
        "vtn.event.create": ("pass", [502, 4]),
        "vtn.security.no-certificate": ("skip", [517]),
        "message.notification": ("fail", [105]),
    }
    finding = results["cases"][-1]["findings"][0]
    assert finding["path"].endswith("/eiActivePeriod/properties")
    assert event.event_id in next(m["body"] for m in results["messages"] if m["number"] == finding["message"])

    junit = etree.parse(tmp_path / "r.xml")
    assert [junit.getroot().get(name) for name in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert junit.find(".//failure").get("message").startswith("rule 105: ")

    page = html.parse(tmp_path / "r.html").getroot()
    assert "properties>" in page.find(".//mark").text
    assert not page.xpath("//script | //link | //*[@src]")
    targets = set(page.xpath("//@id"))
    assert all(link[0] == "#" and link[1:] in targets for link in page.xpath("//@href"))


async def test_a_sound_vtn_gives_exit_0_over_tls_with_the_full_path_in_its_url():
    own = pki.ven()
    async with our_vtn(credentials=pki.vtn()) as vtn:
        tls = ("--cert", own.cert, "--key", own.key, "--ca", own.ca)
        run = await negawatt("vtn", f"{vtn.url}/OpenADR2/Simple/2.0b/", *tls, "--service", "poll")
    assert run.exit_code == 0, run.output
    assert "PASS vtn.poll.empty-queue" in run.stdout and "vtn.event" not in run.stdout


async def test_a_ven_is_judged_through_a_driver_in_a_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from negawatt.conformance import Driver\n"
        "from negawatt.ven import Ven\n"
        "class Mine(Driver):\n"
        "    async def start(self, address):\n"
        "        self.ven = Ven(address, name='mine', insecure_http=True)\n"
        "        await self.ven.start()\n"
        "    async def stop(self):\n"
        "        await self.ven.stop()\n"
    )
    flags = ("--port", 0, "--insecure-http", "--ven-id", "Mine-1", "--json")
    run = await negawatt("ven", *flags, "--driver", f"{tmp_path}/mine.py:Mine", "--case", "ven.poll.polls")
    results = json.loads(run.stdout)
    assert (run.exit_code, results["peer"], results["summary"]["pass"]) == (0, "Mine-1", 1)


async def test_choosing_a_rule_runs_the_scenarios_that_give_its_check_traffic():
    results = await run_on_vtn(rules=(207,))
    ids = {each.id for each in results.cases}
    assert {"vtn.opt.empty-request-id", "message.opt-request-id"} <= ids
    assert all(each.startswith(("vtn.opt.", "message.opt-")) for each in ids)


async def test_a_person_is_asked_and_may_skip(monkeypatch, capsys):
    monkeypatch.setattr("conformance_rig._Operator", lambda *_: PromptDriver())
    monkeypatch.setattr("sys.stdin", io.StringIO("s\n\n"))
    results = await run_on_vtn(cases=("vtn.event.create", "vtn.event.minimum-signals"))
    assert case(results, "vtn.event.create").detail == "the driver did not create an event"
    assert case(results, "vtn.event.minimum-signals").detail == "the event did not arrive"
    assert "signal: LOAD_DISPATCH, type setpoint, equal intervals of 40 kW" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("vtn URL", "--insecure-http"),
        ("vtn nowhere --insecure-http", "is not a URL"),
        ("vtn URL --insecure-http --rule 112", "rule 112 is not checked. Which signal"),
        ("vtn URL --insecure-http --rule 58", "does not check rule 58 on a VTN"),
        ("vtn URL --insecure-http --service events", "choose from general"),
        ("vtn URL --insecure-http --case ven.*", "no case for a VTN matches"),
        ("vtn URL --insecure-http --sign", "signing needs a certificate"),
        ("vtn URL --insecure-http --driver negawatt", "--api URL"),
        ("vtn URL --insecure-http --driver json:JSONDecoder", "derived from"),
        ("vtn URL --insecure-http --driver absent.py:Mine", "cannot load the driver"),
        ("vtn URL --insecure-http --html absent/r.html", "cannot write"),
        ("vtn URL --insecure-http --schema .", "holds no oadr_20b.xsd"),
        ("ven --insecure-http --port PORT", "cannot listen on 127.0.0.1"),
    ],
)
async def test_bad_usage_is_named(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        arguments = arguments.replace("URL", "http://127.0.0.1:PORT")
        run = await negawatt(*arguments.replace("PORT", str(taken.getsockname()[1])).split())
    assert run.exit_code == 2 and cause in run.stderr, run.output


async def test_the_rules_and_cases_are_listed():
    assert "128 of the 129 rules" in (await negawatt("rules")).stdout
    rules = json.loads((await negawatt("rules", "--json")).stdout)["rules"]
    assert next(each for each in rules if each["number"] == 103)["vtn"] == ["message.interval-start"]
    assert "ven.event.out-of-sequence" in (await negawatt("cases")).stdout


async def test_the_report_fits_a_phone_and_its_matrix_leads_to_the_marked_xml():
    from playwright.async_api import async_playwright

    chromium = system_program("chromium")
    results = await run_on_vtn(NO_NOTICE, cases=("vtn.event.create",))
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium)
        page = await browser.new_page(viewport={"width": 390, "height": 700})
        await page.set_content(results.to_html())
        await page.click(".matrix .fail")
        assert "x-eiNotification" in await page.inner_text(":target li")
        assert await page.is_visible(":target mark")
        assert await page.evaluate("document.documentElement.scrollWidth") <= 390
        await browser.close()


async def test_an_openadr_3_vtn_is_judged_with_secrets_from_the_environment():
    variables = ("NEGAWATT_BL_CLIENT_SECRET", "NEGAWATT_CLIENT_SECRET", "NEGAWATT_CLIENT_SECRET_2")
    env = {name: f"secret-of-{client}" for name, client in zip(variables, ("bl", "a", "b"), strict=True)}
    flags = "--profile 3.1 --insecure-http --bl-client-id bl --ven-client-id a --ven-client-id b --rule 3066"
    async with FaultyVtn("3.1", Clock(), 3066).serving() as url:
        run = await negawatt("vtn", url, *flags.split(), env=env)
        wrong = await negawatt("vtn", url, *flags.split(), env=env | {variables[2]: "mistyped"})
        unset = await negawatt("vtn", url, *flags.split(), env=env | {variables[1]: ""})
        alone = await negawatt("vtn", url, *flags.split()[:3])
    assert run.exit_code == 1 and "Rules broken: 3066" in run.stdout and "model-labelled" in run.stdout
    assert "the second VEN ('b') got no token" in wrong.stdout and "mistyped" not in wrong.output
    assert unset.exit_code == 2 and variables[1] in unset.stderr
    assert alone.exit_code == 2 and "three different clients" in alone.stderr


async def test_an_openadr_3_ven_and_a_site_file_are_judged_with_no_driver_to_write(tmp_path):
    site = shutil.copy(Path(__file__).parents[2] / "examples/site.toml", tmp_path)
    flags = ("--port", 0, "--insecure-http", "--json")
    run = await negawatt("ven", *flags, "--profile", "3.1", "--config", site, "--case", "*.first-calls")
    assert (run.exit_code, json.loads(run.stdout)["profile"]) == (0, "3.1"), run.output
    assert "model-labelled" in (await negawatt("rules", "--profile", "3.0")).stdout
