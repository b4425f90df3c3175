"""Credentials, fingerprints, the authority and its commands."""

import json
import subprocess
from datetime import UTC, datetime, timedelta

import pki
import pytest
from click.testing import CliRunner
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from reference import system_program

from negawatt.certs import (
    Authority,
    CertificateError,
    Credentials,
    fingerprint,
    names_host,
    normalize_fingerprint,
)
from negawatt.cli import main


def negawatt(*arguments, **environment):
    return CliRunner().invoke(main, ["certs", *map(str, arguments)], env=environment)


def openssl(*arguments):
    return subprocess.check_output([system_program("openssl"), *arguments])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("certs") / "new"
    result = negawatt(
        "init", made, "--host", "vtn.example", "--host", "*.grid.example", "--host", "192.0.2.1"
    )
    assert result.exit_code == 0, result.output
    return made


def test_field_fault_27_the_fingerprint_is_the_tail_of_openssls():
    path = pki.ven().cert
    whole = (
        openssl("x509", "-noout", "-fingerprint", "-sha256", "-in", path).decode().strip().partition("=")[2]
    )
    der = openssl("x509", "-outform", "DER", "-in", path)
    found = {
        fingerprint(path),
        fingerprint(der),
        fingerprint(path.read_bytes()),
        negawatt("fingerprint", path).output.strip(),
    }
    found |= {normalize_fingerprint(text) for text in (whole, whole[-29:].lower().replace(":", ""))}
    assert found == {whole[-29:]}
    with pytest.raises(CertificateError, match="not a fingerprint"):
        normalize_fingerprint(whole[:59])


def test_field_fault_29_one_command_makes_certificates_that_openssl_accepts(folder):
    issued = json.loads(negawatt("issue", folder, "store-12", "--key", "ec", "--json").stdout)
    assert (issued["kind"], issued["fingerprint"]) == ("ec", fingerprint(folder / "store-12.pem"))
    for name in ("vtn", "vtn-ec", "store-12"):
        for purpose in ("sslserver", "sslclient"):
            openssl(
                "verify",
                "-x509_strict",
                "-purpose",
                purpose,
                "-CAfile",
                folder / "ca.pem",
                folder / f"{name}.pem",
            )
    assert {path.stat().st_mode & 0o077 for path in folder.glob("*.key")} == {0}
    vtn = Credentials.from_directory(folder, "vtn")
    assert (vtn.kind, vtn.alternate.kind) == ("rsa", "ec")
    named = ["VTN.example", "a.grid.example", "192.0.2.1", "localhost", "::1"]
    others = ["a.b.grid.example", "grid.example", "vtn", "192.0.2.2"]
    assert [host for host in named + others if names_host(vtn.certificate, host)] == named


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("init {}", "ca.pem exists"),
        ("init {}/other --host https://a", "not a host name"),
        ("init {}/ca.pem/below", "cannot write"),
        ("issue {} vtn", "vtn.pem exists"),
        ("issue {} ca --replace", "cannot name a certificate"),
        ("issue {} ../escape", "cannot name a certificate"),
        ("issue {} a --encrypt", "NEGAWATT_KEY_PASSWORD"),
        ("issue {}/absent a", "certs init"),
        ("fingerprint {}/vtn.key", "it is a private key"),
        ("fingerprint {}/absent.pem", "No such file"),
    ],
)
def test_bad_commands_change_nothing(folder, arguments, words):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = negawatt(*[each.format(folder) for each in arguments.split()])
    assert (result.exit_code, words in result.stderr) == (2, True), result.output
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_encrypted_key_and_its_replacement(folder):
    assert (
        negawatt(
            "issue", folder, "locked", "--key", "ec", "--encrypt", NEGAWATT_KEY_PASSWORD="암호"
        ).exit_code
        == 0
    )
    for password, words in [(None, "is encrypted"), ("wrong", "password is wrong")]:
        with pytest.raises(CertificateError, match=words):
            Credentials.from_directory(folder, "locked", password=password)
    old = Credentials.from_directory(folder, "locked", password="암호")
    assert old.client_context() is old.client_context()
    negawatt("issue", folder, "locked", "--key", "ec", "--replace")
    assert Credentials.from_directory(folder, "locked").fingerprint != old.fingerprint


def test_mixed_up_files_are_named(tmp_path):
    ven, vtn = pki.ven(), pki.vtn()
    for make, words in [
        (lambda: Credentials(ven.cert, vtn.key), "does not belong"),
        (lambda: Credentials(ven.key, ven.cert), "it is a private key"),
        (lambda: Credentials(ven.cert), "holds no private key"),
        (lambda: Credentials(ven.cert, ven.key, tmp_path / "ca.pem"), r"cannot read .*ca\.pem"),
        (lambda: Credentials(ven.cert, ven.key, alternate=vtn.alternate), "both EC"),
        (lambda: Credentials(ven.cert, ven.key).server_context(), "needs `ca`"),
    ]:
        with pytest.raises(CertificateError, match=words):
            make()
    (tmp_path / "both.pem").write_bytes(ven.cert.read_bytes() + ven.key.read_bytes())
    assert Credentials(tmp_path / "both.pem").fingerprint == ven.fingerprint


def issued_by(issuer, key):
    now = datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=made")
    builder = x509.CertificateBuilder(
        issuer.certificate.subject, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1)
    )
    return builder.sign(serialization.load_pem_private_key(issuer.key.read_bytes(), None), hashes.SHA256())


def test_a_vens_certificate_cannot_issue_others():
    made = issued_by(pki.ven(), serialization.load_pem_private_key(pki.vtn().key.read_bytes(), None))
    pki.vtn().check_trust([pki.ven().certificate])
    with pytest.raises(CertificateError, match="no trusted CA"):
        pki.vtn().check_trust([made, pki.ven().certificate])


def test_a_small_key_is_refused(tmp_path):
    key, pem = rsa.generate_private_key(65537, 1024), serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "small.pem").write_bytes(issued_by(pki.ven(), key).public_bytes(pem) + secret)
    with pytest.raises(CertificateError, match="at least 2048 bits"):
        Credentials(tmp_path / "small.pem")


def test_expiry_is_announced_once_a_day_and_then_enforced(folder, caplog):
    pki.ven().check_expiry()
    soon = Authority(folder).issue("soon", key="ec", valid_for=timedelta(days=10))
    soon.check_expiry()
    soon.check_expiry()
    assert [each.getMessage()[:36] for each in caplog.records] == ["the certificate of 'soon' expires on"]
    with pytest.raises(CertificateError, match="expired on"):
        pki.expired().client_context()
