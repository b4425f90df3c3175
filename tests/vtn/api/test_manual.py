"""The manual lists what exists, and its example runs."""

import asyncio
import os
import re

from reference import ROOT, system_program
from vtn_process import TOKEN, fetch

from negawatt._server._config import ServerConfig
from negawatt.vtn import OperatorApi

API_PAGE = (ROOT / "docs/operator-api.md").read_text()
OPERATIONS_PAGE = (ROOT / "docs/operations.md").read_text()


async def test_the_pages_list_every_route_metric_and_setting(rig):
    api = await rig.enter_async_context(OperatorApi(await rig.vtn(rest_port=0), token=TOKEN, port=0))
    _, document = await fetch(f"{api.url}/api/v1/openapi.json")
    routes = {
        f"{method.upper()} {path.removeprefix('/api/v1')}"
        for path, methods in document["paths"].items()
        for method in methods
    }
    assert routes == set(re.findall(r"^\| `([A-Z]+ /\S+)` \|", API_PAGE, re.M))
    metrics = re.findall(r"# TYPE negawatt_(\w+)", (await fetch(f"{api.url}/metrics"))[1])
    named = set(re.findall(r"`\[*(\w+)", OPERATIONS_PAGE))
    assert metrics and {*metrics, *ServerConfig.model_fields} <= named


async def test_the_shell_example_runs(rig):
    system_program("curl")
    api = await rig.enter_async_context(OperatorApi(await rig.vtn(), token=TOKEN, port=0))
    script = re.search(r"```sh\n(.*?)```", API_PAGE, re.S)[1]
    assert "http://127.0.0.1:8081" in script
    shell = await asyncio.create_subprocess_exec(
        *(system_program("bash"), "-ec", script.replace("http://127.0.0.1:8081", api.url)),
        env=os.environ | {"NEGAWATT_API_TOKEN": TOKEN, "no_proxy": "127.0.0.1"},
        stdout=asyncio.subprocess.PIPE,
    )
    output = (await shell.communicate())[0].decode()
    assert '"detail"' not in output and '{"items":[{"ven_id":"store-12","opt":null' in output
