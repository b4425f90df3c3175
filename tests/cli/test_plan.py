import asyncio
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from click.testing import CliRunner
from reference import shared
from schedules import check_dispatches

from negawatt.cli import main
from negawatt.vtn import OperatorApi, Vtn

EXAMPLES = Path(__file__).parents[2] / "examples"
TOKEN = "the-operator-token"
TWO = ["--resources", "2", "--capacity-mw", "10"]


def plan(*arguments, **more):
    return CliRunner().invoke(main, ["plan", *map(str, arguments)], **more)


@pytest.fixture
def load(tmp_path):
    """A week at 100 MW, with 120 at 14:00 on Monday and 114 at 08:00 on Tuesday."""
    hours = [datetime(2024, 7, 1) + timedelta(hours=n) for n in range(168)]
    rows = [f"{hour:%Y-%m-%d %H:%M},{ {14: 120, 32: 114}.get(n, 100) }" for n, hour in enumerate(hours)]
    (tmp_path / "load.csv").write_text("\n".join(["interval start,MW", *rows]))
    return tmp_path / "load.csv"


def test_koreas_file_as_its_publisher_saved_it():
    file = shared("data/kpx_hourly_demand_2013-2017.csv")
    result = plan(file, "--year", 2016, "--resources", 62, "--capacity-share", 0.05, "--json")
    assert result.exit_code == 0 and "read as MW" in result.stderr, result.output
    document = json.loads(result.stdout)
    assert (document["peak_before_mw"], round(document["contribution_percent"], 2)) == (85_183, 4.83)
    assert (len(document["resources"]), document["gap"]) == (62, 0)
    for resource in document["resources"]:
        dispatches = [(datetime.fromisoformat(d["start"]), d["hours"]) for d in resource["dispatches"]]
        check_dispatches(dispatches, hours={9, 10, 11, *range(13, 20)})


def test_it_names_the_limit_lists_the_schedule_sweeps_and_draws(load, tmp_path):
    result = plan(load, *TWO, "--schedule", "--sweep", "window=8-21", "--plot", tmp_path / "plan.png")
    words = " ".join(result.stdout.split())
    assert "from 120 MW to 114 MW" in words and "proven optimal" in words and "set by the window" in words
    assert "dr-2 2024-07-01 14:00 1 5" in words
    assert "window 08:00-21:00 capacity 8.33% +3.33" in words
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_resources_from_a_file_on_a_future_years_load(load):
    future = ["--to-year", 2030, "--peak-mw", 60_000, "--energy-gwh", 8000]
    result = plan(load, "--resources", EXAMPLES / "plan_resources.csv", *future, "--json")
    document = json.loads(result.stdout)
    assert (document["peak_before_mw"], document["peak_after_mw"]) == (60_000, 56_650)
    # Only the pumps may run at 08:00.
    early = [
        r["name"] for r in document["resources"] for d in r["dispatches"] if "2030-07-02T08" in d["start"]
    ]
    assert early == ["water-pumping"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--resources", "2"], "need --capacity-share or --capacity-mw"),
        (["--resources", "0", "--capacity-mw", "1"], "at least one resource"),
        (["--resources", "absent.csv"], "absent.csv: No such file"),
        ([*TWO, "--capacity-share", "0.1"], "not both"),
        ([*TWO, "--window", "9:30-20"], "whole hours"),
        ([*TWO, "--year", "2019"], "no readings in 2019"),
        ([*TWO, "--sweep", "hours=many"], "write it as"),
        ([*TWO, "--sweep", "duration=0"], "at least 1"),
        ([*TWO, "--holidays", "Atlantis"], "no holiday calendar"),
        ([*TWO, "--capacity-mw", "nan"], "above 0"),
        ([*TWO, "--send", "127.0.0.1"], "operator API's URL"),
    ],
)
def test_bad_input_exits_2_with_the_cause(load, arguments, message):
    result = plan(load, *arguments)
    assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr, result.output


async def test_a_plan_is_sent_as_events_once_and_a_changed_one_replaces_it(load, tmp_path):
    async with (
        Vtn(tmp_path / "vtn.db", insecure_http=True, port=0) as vtn,
        OperatorApi(vtn, token=TOKEN, port=0) as api,
    ):

        async def send(*arguments, token=TOKEN):
            flags = [load, *TWO, "--send", api.url, "--json", *arguments]
            return await asyncio.to_thread(plan, *flags, env={"NEGAWATT_API_TOKEN": token})

        future = ["--tz", "Asia/Seoul", "--to-year", 2120]
        assert "give --tz" in (await send()).stderr
        assert "lies in the past" in (await send("--tz", "Asia/Seoul")).stderr
        assert "HTTP 401" in (await send(*future, token="not-the-token")).stderr
        await vtn.enroll("dr-1", ven_id="dr-1")
        refused = await send(*future)
        assert refused.exit_code == 1 and "took 0 of 1 events" in refused.stderr and "dr-2" in refused.stderr
        await vtn.enroll("dr-2", ven_id="dr-2")
        first, second = [json.loads((await send(*future)).stdout)["event_ids"] for _ in range(2)]
        (record,) = await vtn.list_events()
        assert first == second == [record.event.event_id]
        assert (record.event.start, record.event.duration) == (
            datetime(2120, 7, 1, 5, tzinfo=UTC),
            timedelta(hours=1),
        )
        assert sorted(record.targets.ven_ids) == ["dr-1", "dr-2"]

        async def standing(*arguments):
            result = await send(*future, *arguments)
            assert result.exit_code == 0, result.output
            events = [each.event for each in await vtn.list_events()]
            return [e.start.hour for e in events if e.status != "cancelled"]

        assert await standing("--window", "8-21") == [5, 23]  # in UTC
        assert await standing("--send-name", "peak-2") == [5, 23, 5]
        assert await standing("--send-name", "peak-2", "--max-hours", 0) == [5, 23]
        assert await standing("--max-hours", 0) == []
        assert await standing() == [5]  # wanted again after it was cancelled
        (tmp_path / "others.csv").write_text("name,capacity_mw\nother,5")
        refused = await send(*future, "--resources", tmp_path / "others.csv")
        assert refused.exit_code == 2 and "its own --send-name" in refused.stderr
        (coming,) = await vtn.list_events(status="far")
        await vtn.cancel_event(coming.event.event_id)
        assert await standing() == []
