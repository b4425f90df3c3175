"""Settings from variables and secrets from files, and certificates that are renewed while serving."""

import asyncio
import shutil
import signal
import ssl
from datetime import timedelta
from urllib.parse import urlsplit

import pki
import pytest
import sqlalchemy as sa
from click.testing import CliRunner
from vtn_process import TOKEN, ServerProcess
from vtn_rig import eventually

from negawatt._server._config import ServerConfig, load_config
from negawatt._server._environment import describe_stray_variables
from negawatt.cli import main
from negawatt.trading import Settings


@pytest.fixture
def load(monkeypatch, tmp_path):
    def load(toml="", flags=None, **variables):
        (tmp_path / "etc").mkdir(exist_ok=True)
        (tmp_path / "etc/vtn.toml").write_text(toml)
        monkeypatch.chdir(tmp_path)
        for name, value in variables.items():
            monkeypatch.setenv(f"NEGAWATT_{name}", str(value))
        return load_config(tmp_path / "etc/vtn.toml", flags or {})

    return load


def test_variables_override_the_file_and_flags_override_both(load):
    toml = 'vtn_id = "file"\nport = 1\napi_port = 1\n[limits]\ndepth = 9\nitems = 9'
    config = load(toml, {"api_port": 3}, PORT=2, API_PORT=2, LIMITS__DEPTH=20, VTN_ID="")
    assert (config.vtn_id, config.port, config.api_port) == ("file", 2, 3)
    assert (config.limits.depth, config.limits.items) == (20, 9)


def test_each_kind_of_value(load, tmp_path):
    config = load(
        VTN_ID="007",
        STRICT="true",
        KEEP_EVENTS="P30D",
        CERTS="tls",
        LIMITS_IN_FLIGHT=5,
        PUSH__ALLOW="10.0.0.0/8, 192.168.0.0/16",
        PROXY='{addresses = ["10.0.0.1"]}',
        PROXY__HEADER="X-Forwarded-Client-Cert",
        TRACE_FILE="trace.log",
        TRADING__TIMEZONE="Asia/Seoul",
        TRADING__SPOT__CHANGES__PERIOD_MINUTES="15",
        UPSTREAM='[{"url": "https://a", "name": "n", "resource_id": "r", "state": "/s"}]',
    )
    assert (config.vtn_id, config.strict, config.keep_events) == ("007", True, timedelta(days=30))
    assert (config.certs, config.trace.file) == (tmp_path / "tls", tmp_path / "trace.log")
    assert (config.limits.in_flight, config.push.allow) == (5, ["10.0.0.0/8", "192.168.0.0/16"])
    assert (config.proxy.addresses, config.proxy.header) == (["10.0.0.1"], "X-Forwarded-Client-Cert")
    assert config.trading == {"timezone": "Asia/Seoul", "spot": {"changes": {"period_minutes": 15}}}
    assert config.upstream[0].resource_id == "r"


def test_tradings_variables_have_the_types_of_its_settings(load):
    config = load(
        TRADING__CIM__PARTY="1234",
        TRADING__EXTRA_HOLIDAYS="2027-01-02",
        TRADING__ENTRY_TEST__HOURS="8,18",
        TRADING_SMTP_HOST="mail",
        TRADING__SMTP__SENDER="dr@example.com",
        TRADING__SMTP__OPERATORS="a@example.com, b@example.com",
        TRADING__SMTP__USERNAME="100234",
        TRADING__SMTP__PASSWORD_ENV="MAIL_PASSWORD",
    )
    settings = Settings.model_validate(config.trading)
    assert (settings.cim.party, settings.smtp.username, settings.smtp.host) == ("1234", "100234", "mail")
    assert (settings.entry_test.hours, str(*settings.extra_holidays)) == ((8, 18), "2027-01-02")
    assert settings.smtp.operators == ("a@example.com", "b@example.com")


def test_what_kubernetes_and_other_commands_set_is_passed_over_and_a_stray_variable_is_named(load):
    others = {"PORT": "tcp://10.0.0.7:8443", "SERVICE_HOST": "10.0.0.7", "DB_PORT_5432_TCP_PORT": 5432}
    strays = {"KEEP_READING": "P1D", "DB_PASWORD_FILE": "p", "DATABASE_URL": "postgresql://db/name"}
    assert load(**others, **strays, BEARER_TOKEN="t") == ServerConfig()
    config = load(TRADING__SMTP__PASSWORD_ENV="NEGAWATT_MAIL", MAIL_FILE="m")
    assert describe_stray_variables(config) == [
        "NEGAWATT_DATABASE_URL is no setting, and has no effect",
        "NEGAWATT_DB_PASWORD_FILE is no setting; did you mean NEGAWATT_DB_PASSWORD_FILE?",
        "NEGAWATT_KEEP_READING is no setting; did you mean NEGAWATT_KEEP_READINGS?",
    ]


def test_secrets_come_from_files(load, tmp_path):
    (tmp_path / "db").write_text("postgresql://vtn@db/name\n")
    (tmp_path / "password").write_text("p@ss/w:rd% \r\n")
    url = sa.make_url(load(DB_FILE="db", DB_PASSWORD_FILE="password").db)
    assert (url.username, url.password, url.host) == ("vtn", "p@ss/w:rd% ", "db")


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"PORT": "high"}, "NEGAWATT_PORT: "),
        ({"LIMITS__DEPHT": "3"}, "NEGAWATT_LIMITS__DEPHT: there is no such setting"),
        ({"TRADING__MONITORNG__LEAD": "PT5M"}, "NEGAWATT_TRADING__MONITORNG__LEAD: there is no such setting"),
        ({"TRADING__SWEEP": "often"}, "NEGAWATT_TRADING__SWEEP: "),
        ({"TRADING__SMTP": '{host = "h", sender = "a@b.cd", ca = "absent"}'}, "absent, which cannot be read"),
        ({"UPSTREAM__0__URL": "https://a"}, "NEGAWATT_UPSTREAM__0__URL: give the whole list"),
        ({"API_TOKEN_FILE": "absent"}, "NEGAWATT_API_TOKEN_FILE: cannot read absent"),
        ({"API_TOKEN_FILE": "empty"}, "empty is empty"),
        ({"DB": "a.db", "DB_FILE": "empty"}, "both NEGAWATT_DB and NEGAWATT_DB_FILE"),
        ({"CRL": "crl.pem"}, "--crl needs --certs"),
        ({"CERTS": "certs", "CRL": "absent.crl"}, "absent.crl"),
        ({"KEEP_EVENTS": "PT1H"}, "keep_events must be from a day"),
    ],
)
def test_a_wrong_variable_is_named(variables, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").write_text("\n")
    (tmp_path / "certs").symlink_to(pki.directory())
    environment = {"NEGAWATT_API_TOKEN": None} | {
        f"NEGAWATT_{key}": value for key, value in variables.items()
    }
    result = CliRunner().invoke(main, "vtn serve --insecure-http --api-port 0", env=environment)
    assert result.exit_code == 2 and cause in result.output, result.output


async def test_a_server_set_by_variables_renews_the_apis_certificate_on_sighup(tmp_path):
    def install(name):
        for suffix in ("pem", "key"):
            shutil.copy(pki.directory() / f"{name}.{suffix}", tmp_path / f"api.{suffix}")
        return ssl.PEM_cert_to_DER_cert(
            (tmp_path / "api.pem").read_text().partition("-----END")[0] + ssl.PEM_FOOTER
        )

    async def shown():
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        reader, writer = await asyncio.open_connection(
            "127.0.0.1", urlsplit(server.api_url).port, ssl=context
        )
        writer.write(
            f"GET /api/v1/vens HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {TOKEN}\r\n\r\n".encode()
        )
        assert b" 200 " in await reader.readline()
        certificate = writer.get_extra_info("ssl_object").getpeercert(True)
        writer.transport.abort()
        return certificate

    (tmp_path / "token").write_text(f"{TOKEN}\n")
    files = {"DB": "vtn.db", "API_CERT": "api.pem", "API_KEY": "api.key", "API_TOKEN_FILE": "token"}
    variables = {f"NEGAWATT_{name}": str(tmp_path / file) for name, file in files.items()}
    variables |= {"NEGAWATT_INSECURE_HTTP": "1", "NEGAWATT_VERBOSE": "true", "NEGAWATT_API_TOKEN": ""}
    first = install("vtn")
    async with ServerProcess(tmp_path, environment=variables) as server:
        assert await shown() == first
        (tmp_path / "api.key").write_text("half a key")
        server.process.send_signal(signal.SIGHUP)
        await eventually(lambda: "keeping the API's old certificate" in server.log)
        assert await shown() == first
        second = install("vtn-ec")
        server.process.send_signal(signal.SIGHUP)
        await eventually(lambda: "read the API's certificate" in server.log)
        assert await shown() == second != first
