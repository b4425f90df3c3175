"""The alert rules and the dashboard, judged by promtool and against a running server's metrics."""

import json
import re
import subprocess

import pki
import yaml
from aggregator import Aggregator
from reference import ROOT, system_program
from vtn_process import fetch

from negawatt.vtn import Credentials, OperatorApi, Vtn

ALERTS = ROOT / "deploy/alerts.yaml"
RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}
PANELS = json.loads((ROOT / "deploy/dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]

# For each alert: a series, its values a minute apart when all is well, and when it is not.
SYMPTOMS = {
    "NegawattNodeDown": ('up{job="negawatt"}', "1+0", "0+0"),
    "NegawattDatabaseLost": ("negawatt_database_lag_seconds", "0.2+0", "60+60"),
    "NegawattWritesFailing": ('negawatt_database_failures_total{kind="write"}', "3+0", "3+1"),
    "NegawattNoLeader": ('negawatt_lease_held{name="vtn.outreach"}', "1+0", "0+0"),
    "NegawattDispatchLate": ('negawatt_trading_oldest_due_job_seconds{queue="checks"}', "2+0", "45+0"),
    "NegawattJobsBehind": ('negawatt_trading_oldest_due_job_seconds{queue="settlement"}', "60+0", "1000+0"),
    "NegawattIntakeBehind": ("negawatt_trading_intake_lag_seconds", "1+0", "300+0"),
    "NegawattRefusingVens": ('negawatt_http_responses_total{status="503"}', "5+0", "0+50"),
    "NegawattRefusingRestClients": ('negawatt_rest_responses_total{status="429"}', "5+0", "0+50"),
    "NegawattLockContended": ("negawatt_database_lock_wait_seconds_total", "0+1", "0+50"),
    "NegawattEventLoopStalled": ("negawatt_event_loop_lag_seconds", "0.01+0", "3+0"),
    "NegawattDraftsHeld": ("negawatt_trading_held_drafts", "0+0", "2+0"),
    "NegawattNotificationsFailing": ('negawatt_trading_notifications{status="failed"}', "4+0", "4+1"),
    "NegawattCertificateExpiring": ("negawatt_certificate_expiry_timestamp_seconds", "9000000+0", "900000+0"),
}


def promtool(folder, command, document):
    (folder / "input.yaml").write_text(yaml.safe_dump(document))
    arguments = [system_program("promtool", "prometheus"), command, "rules", "input.yaml"]
    done = subprocess.run(arguments, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_fires_on_its_symptom_and_not_otherwise(tmp_path):
    promtool(tmp_path, "check", yaml.safe_load(ALERTS.read_text()))
    assert SYMPTOMS.keys() == RULES.keys()
    tests = []
    for name, (series, well, unwell) in SYMPTOMS.items():
        minutes = 1500 if RULES[name]["for"] == "1d" else 70
        firing = f'count(ALERTS{{alertname="{name}", alertstate="firing"}}) or vector(0)'
        for values, count in ((well, 0), (unwell, 1)):
            check = {
                "expr": firing,
                "eval_time": f"{minutes}m",
                "exp_samples": [{"labels": "{}", "value": count}],
            }
            given = [{"series": series, "values": f"{values}x{minutes}"}]
            tests.append({"interval": "1m", "input_series": given, "promql_expr_test": [check]})
    failover = [{"series": SYMPTOMS["NegawattWritesFailing"][0], "values": "0+0x9 5 9+0x20"}]
    checks = [{"alertname": "NegawattWritesFailing", "eval_time": f"{minute}m"} for minute in range(10, 20)]
    tests.append({"interval": "1m", "input_series": failover, "alert_rule_test": checks})
    promtool(tmp_path, "test", {"rule_files": [str(ALERTS)], "evaluation_interval": "1m", "tests": tests})


def test_the_dashboards_queries_are_valid(tmp_path):
    rules = [{"record": f"panel_{n}", "expr": query} for n, query in enumerate(QUERIES)]
    promtool(tmp_path, "check", {"groups": [{"name": "dashboard", "rules": rules}]})


async def test_every_metric_and_queue_that_they_name_is_published(tmp_path):
    async with Aggregator(tmp_path / "trading.db") as firm:
        await firm.clock.settle()
        published = (await fetch(f"{firm.node.api.url}/metrics"))[1]
    credentials = Credentials.from_directory(pki.directory(), "vtn")
    async with (
        Vtn(tmp_path / "vtn.db", credentials=credentials, rest_port=0) as vtn,
        OperatorApi(vtn, token="t", port=0) as api,
    ):
        published += (await fetch(f"{api.url}/metrics"))[1]
    text = " ".join([*QUERIES, *(rule["expr"] for rule in RULES.values())])
    named = {
        re.sub(r"_(bucket|sum|count)$", "", name) for name in re.findall(r"\b(?:negawatt|process)_\w+", text)
    }
    assert named - set(re.findall(r"# TYPE (\w+)", published)) == set()
    (queues,) = re.findall(r'queue=~"(.*?)"', text)
    assert set(queues.split("|")) <= set(re.findall(r'queue="(.*?)"', published))
