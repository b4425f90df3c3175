"""The Dockerfile's and the compose file's commands and settings, run with no container engine."""

import asyncio
import contextlib
import json
import os
import re
import shutil
import subprocess
import sys

import aiohttp
import postgres
import pytest
import yaml
from reference import ROOT, system_program

from negawatt.certs import Authority, anonymous_client_context

pytestmark = pytest.mark.long

DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
COMPOSE = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())


def instructions(word):
    return re.findall(rf"^{word} (.*)", DOCKERFILE, re.M)


def build_image(root):
    """Run the build stage with `root` for `/`, on the files that git knows."""
    listed = subprocess.check_output([system_program("git"), "ls-files", "-z"], cwd=ROOT, text=True)
    for name in filter(None, listed.split("\0")):
        (root / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, root / "source" / name)
    for command in instructions("RUN")[:2]:
        rooted = re.sub(r"/(opt|source)\b", rf"{root}/\1", command.replace("python", sys.executable, 1))
        subprocess.run(rooted, shell=True, check=True, capture_output=True)


def environment_of(service, root, database):
    """The service's variables, with its paths under `root`, and its addresses on loopback and free ports."""
    given = dict(line.split("=", 1) for line in instructions("ENV")) | service["environment"]
    mounts = [f"/run/secrets/{name}" for name in service["secrets"]] + [
        each.split(":")[1] for each in service["volumes"]
    ]
    paths = {name: value for name, value in given.items() if value.startswith(("/run", "/etc"))}
    assert sorted(paths.values()) == sorted(mounts)
    ports = {name: "0" for name in given if name.endswith("_PORT")}
    assert {each.rpartition(":")[2] for each in service.get("ports", ())} <= {given[name] for name in ports}
    path = f"{root}{given['PATH'].replace('$PATH', os.environ['PATH'])}"
    local = {"NEGAWATT_HOST": "127.0.0.1", "NEGAWATT_DB": database, "PATH": path}
    return given | {name: f"{root}{value}" for name, value in paths.items()} | ports | local


async def test_the_image_migrates_and_two_nodes_serve_one_fleet(tmp_path):
    services, database = COMPOSE["services"], postgres.new_database()
    build_image(tmp_path)
    Authority.create(tmp_path / "etc/negawatt/certs")
    (tmp_path / "run/secrets").mkdir(parents=True)
    for name in COMPOSE["secrets"]:
        (tmp_path / "run/secrets" / name).write_text(f"the-{name}\n")
    entrypoint, default = (json.loads(instructions(word)[0]) for word in ("ENTRYPOINT", "CMD"))

    async def start(name):
        command = [*entrypoint, *services[name].get("command", default), "--json"]
        environment = environment_of(services[name], tmp_path, database)
        process = await asyncio.create_subprocess_exec(*command, cwd=tmp_path, env=environment, stdout=-1)
        printed = await (process.stdout.read() if name == "migrate" else process.stdout.readline())
        return process, json.loads(printed), environment

    migration, printed, _ = await start("migrate")
    assert (await migration.wait(), bool(printed["applied"])) == (0, True)
    async with contextlib.AsyncExitStack() as running:
        nodes = []
        for name in ("node-1", "node-2"):
            nodes.append(await start(name))
            running.push_async_callback(nodes[-1][0].wait)
            running.callback(nodes[-1][0].terminate)
        (_, first, environment), (_, second, _) = nodes
        health = json.loads(instructions("HEALTHCHECK")[0].partition(" CMD ")[2])
        for port, is_healthy in (
            (first["api_url"].rpartition(":")[2], True),
            (first["url"].rpartition(":")[2], False),
        ):
            check = subprocess.run(health, env=environment | {"NEGAWATT_API_PORT": port}, capture_output=True)
            assert (check.returncode == 0) == is_healthy

        http = await running.enter_async_context(aiohttp.ClientSession(raise_for_status=True))
        operator = {"Authorization": "Bearer the-api_token"}
        await http.post(
            f"{first['api_url']}/api/v1/vens", json={"name": "a", "ven_id": "a"}, headers=operator
        )
        secret = await (
            await http.post(f"{first['api_url']}/api/v1/vens/a/secret", json={}, headers=operator)
        ).json()
        tls = anonymous_client_context(tmp_path / "etc/negawatt/certs/ca.pem")
        form = secret | {"grant_type": "client_credentials"}
        grant = await (
            await http.post(f"{second['rest_url']}/openadr3/3.1.0/auth/token", data=form, ssl=tls)
        ).json()
        bearer = {"Authorization": f"Bearer {grant['access_token']}"}
        events = await (
            await http.get(f"{first['rest_url']}/openadr3/3.1.0/events", headers=bearer, ssl=tls)
        ).json()
        assert [event["id"] for event in events] == ["telemetry"]
    assert [process.returncode for process, _, _ in nodes] == [0, 0]
