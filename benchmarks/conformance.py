"""The conformance suite against Negawatt's VTN and VEN, on every transport and on the real clock.

    python benchmarks/conformance.py [--json] [--only vtn-pull] [--html DIR]

Each run is the command as a user types it, over mutual TLS; `signed` is pull with XML signatures. XMPP needs
Prosody. The exit code is 1 if a case fails, or a run takes two minutes.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
import pki
import prosody

RUNS = [f"{role}-{transport}" for role in ("vtn", "ven") for transport in ("pull", "push", "xmpp", "signed")]
LIMIT_SECONDS = 120
ENVIRONMENT = os.environ | {"NEGAWATT_API_TOKEN": os.urandom(16).hex()}


def negawatt(*arguments, **options):
    command = [sys.executable, "-m", "negawatt", *map(str, arguments), "--json"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT, **options)


def xmpp_server():
    return ["--xmpp-host", "127.0.0.1", "--xmpp-port", prosody.shared().port]


@contextlib.contextmanager
def vtn_arguments(transport):
    """Start `negawatt vtn serve`, and give the arguments that judge it."""
    own, xmpp = pki.ven("suite"), transport == "xmpp"
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        server = negawatt(
            *("vtn", "serve", "--db", Path(folder, "vtn.db"), "--port", 0, "--api-port", 0),
            *(
                "--certs",
                pki.directory(),
                "--certification",
                "--open-enrollment",
                "--push-allow",
                "127.0.0.1",
            ),
            *(["--xmpp", "vtn@localhost/openadr", *xmpp_server()] if xmpp else []),
            *(["--sign", "--verify"] if transport == "signed" else []),
            stderr=log,
        )
        try:
            ready = json.loads(server.stdout.readline() or sys.exit(Path(log.name).read_text()))
            yield [
                *(["localhost", "--jid", "suite@localhost", *xmpp_server()] if xmpp else [ready["url"]]),
                *("--cert", own.cert, "--key", own.key, "--ca", own.ca),
                *("--ca-key", pki.directory() / "ca.key", "--api", ready["api_url"]),
            ]
        finally:
            server.terminate()
            server.wait()


@contextlib.contextmanager
def ven_arguments(transport):
    pki.ven("ven")
    yield [
        *("--certs", pki.directory(), "--port", 0, "--market-context", "http://example.com/program"),
        *(["--jid", "vtn@localhost/openadr", *xmpp_server()] if transport == "xmpp" else []),
    ]


def run(name, html):
    role, transport = name.split("-")
    flags = {"push": ["--push"], "signed": ["--sign"]}.get(transport, [])
    if html:
        flags += ["--html", html / f"{name}.html"]
    with (vtn_arguments if role == "vtn" else ven_arguments)(transport) as arguments:
        began = time.monotonic()
        suite = negawatt(
            "conformance",
            role,
            *arguments,
            *flags,
            "--driver",
            "negawatt",
            "--strict",
            stderr=subprocess.PIPE,
        )
        output, progress = suite.communicate()
        seconds = time.monotonic() - began
    if not output:
        sys.exit(f"{name} did not run:\n{progress}")
    results = json.loads(output)
    return {
        "run": name,
        "seconds": round(seconds, 1),
        **results["summary"],
        "rules_held": sum(each["outcome"] == "pass" for each in results["rules"]),
        "failures": {each["id"]: each["detail"] for each in results["cases"] if each["outcome"] == "fail"},
        "skipped_scenarios": {
            each["id"]: each["detail"]
            for each in results["cases"]
            if each["outcome"] == "skip" and not each["id"].startswith("message.")
        },
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--only", action="append", choices=RUNS)
    parser.add_argument("--html", type=Path, metavar="DIR", help="keep each run's report in this folder")
    options = parser.parse_args()
    rows = []
    for name in options.only or RUNS:
        rows.append(row := run(name, options.html))
        lines = [
            "{run}: {pass} passed, {fail} failed, {skip} skipped in {seconds} s".format_map(row),
            *(f"    failed {case}: {detail}" for case, detail in row["failures"].items()),
            *(f"    skipped {case}: {detail}" for case, detail in row["skipped_scenarios"].items()),
        ]
        print(*lines, sep="\n", file=sys.stderr if options.json else sys.stdout, flush=True)
    if options.json:
        print(json.dumps({"runs": rows}, indent=2))
    return any(row["fail"] or row["seconds"] >= LIMIT_SECONDS for row in rows)


if __name__ == "__main__":
    sys.exit(main())
