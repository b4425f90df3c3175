"""The guide's commands, as printed, but for the ports and the waiting."""

import json
import os
import re
import signal
import subprocess
import sys

import pytest
from ports import free_port
from reference import ROOT, system_program

pytestmark = pytest.mark.long

PRELUDE = f"""
set -euo pipefail
export SKIPPED_SECONDS=$PWD/skipped
echo 0 > skipped
negawatt() {{ '{sys.executable}' '{ROOT}/tests/support/skipping_clock.py' "$@"; }}
sleep() {{
    if [ $1 -ge 30 ]; then echo $(($(cat skipped) + $1)) > next && mv next skipped; fi
    command sleep 0.1
}}
"""


def test_the_guide_ends_with_a_paid_statement(tmp_path):
    for program in ("bash", "curl", "jq", "openssl"):
        system_program(program)
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/aggregator-guide.md").read_text(), re.S))
    ports = {"8443": str(free_port()), "8081": str(free_port())}
    script = re.sub("|".join(ports), lambda found: ports[found[0]], script)
    with (tmp_path / "log").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-c", PRELUDE + script],
            cwd=tmp_path,
            env=os.environ | {"no_proxy": "127.0.0.1"},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            code = shell.wait(200)
        finally:
            os.killpg(shell.pid, signal.SIGKILL)
    assert code == 0, (tmp_path / "log").read_text()[-3000:]
    paid = json.loads((tmp_path / "paid.json").read_text())
    assert paid["status"] == "paid"
    assert float(paid["total"]) == pytest.approx(
        0.9 * 10 * 500, rel=0.3
    )  # the clock's jumps delay the battery
    assert "city-buses" in (tmp_path / "statement.csv").read_text()
