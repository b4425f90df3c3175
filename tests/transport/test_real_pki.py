"""Separate RSA and ECC roots, PKCS #12 and DER, revocation lists, and proxies' certificate headers."""

import base64
import hashlib
import subprocess
import time
from datetime import UTC, datetime, timedelta
from urllib.parse import quote, quote_plus

import pki
import pytest
from click.testing import CliRunner
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from exchanges import POLL, REPLY, exchange, request

from negawatt.certs import Authority, CertificateError, Credentials, fingerprint
from negawatt.cli._certs import command
from negawatt.transport import TransportError, TrustedProxy, Wire

DAY = timedelta(days=1)


@pytest.fixture(scope="module")
def two_roots(tmp_path_factory):
    folder = tmp_path_factory.mktemp("roots")
    assert CliRunner().invoke(command, ["init", str(folder), "--separate-roots"]).exit_code == 0
    for kind in ("rsa", "ec"):
        Authority(folder).issue(f"ven-{kind}", key=kind)
    return folder


@pytest.mark.parametrize("certification", [False, True])
@pytest.mark.parametrize("kind", ["rsa", "ec"])
async def test_a_ven_that_trusts_only_its_own_root_polls_and_takes_pushes(
    serve, client, two_roots, kind, certification
):
    vtn = Credentials.from_directory(two_roots, "vtn", certification=certification)
    files = (two_roots / name for name in (f"ven-{kind}.pem", f"ven-{kind}.key", f"ca-{kind}.pem"))
    ven = Credentials(*files, certification=certification)
    with pytest.raises(CertificateError, match="no trusted CA"):
        ven.check_trust([vtn.certificate if kind == "ec" else vtn.alternate.certificate])
    for server, caller, pin in ((vtn, ven, None), (ven, vtn, ven.fingerprint)):
        endpoint = await serve(server, wire=Wire(server, sign=True, verify=True))
        http = client(caller, wire=Wire(caller, sign=True, verify=True))
        for _ in range(3):
            assert await http.send(endpoint.url, POLL, fingerprint=pin) == REPLY
            await http.close()
        assert len(endpoint.handler.calls) == 3
        assert endpoint.statuses[0] <= 1  # what worked is remembered


def openssl(*words):
    subprocess.run(["openssl", *map(str, words)], check=True, capture_output=True)


@pytest.mark.parametrize("password", ["", "sésame"])
async def test_pkcs12_and_der_files_that_openssl_wrote_serve_and_call(serve, client, tmp_path, password):
    own, bundle = pki.ven(), tmp_path / "ven.p12"
    openssl(
        "pkcs12",
        "-export",
        "-in",
        own.cert,
        "-inkey",
        own.key,
        "-certfile",
        own.ca,
        "-out",
        bundle,
        "-passout",
        f"pass:{password}",
    )
    locking = ["-passout", f"pass:{password}"] if password else ["-nocrypt"]
    openssl("pkcs8", "-topk8", "-in", own.key, "-outform", "DER", "-out", tmp_path / "key.der", *locking)
    openssl("x509", "-in", own.cert, "-outform", "DER", "-out", tmp_path / "cert.der")
    (tmp_path / "ca.pem").write_bytes(own.ca.read_bytes())
    packed = Credentials.from_directory(tmp_path, "ven", password=password)
    binary = Credentials(tmp_path / "cert.der", tmp_path / "key.der", own.ca, password=password)
    endpoint = await serve(packed)
    assert await client(binary).send(endpoint.url, POLL) == REPLY
    assert (
        endpoint.handler.calls[0][1].fingerprint == own.fingerprint == fingerprint(bundle, password=password)
    )
    for files in [(bundle,), (tmp_path / "cert.der", tmp_path / "key.der")] * bool(password):
        for given, cause in ((None, "give its password"), ("other", "password is wrong")):
            with pytest.raises(CertificateError, match=cause):
                Credentials(*files, password=given)


def root():
    key = serialization.load_pem_private_key((pki.directory() / "ca.key").read_bytes(), None)
    return x509.load_pem_x509_certificate(pki.vtn().ca.read_bytes()), key


def issue(name, issuer, *, is_ca=False):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    builder = x509.CertificateBuilder(
        issuer[0].subject, subject, key.public_key(), x509.random_serial_number(), now - DAY, now + 99 * DAY
    )
    return builder.add_extension(x509.BasicConstraints(is_ca, None), True).sign(
        issuer[1], hashes.SHA256()
    ), key


def pem(*certificates):
    return b"".join(each.public_bytes(Encoding.PEM) for each in certificates)


def crl(issuer, *revoked, encoding=Encoding.PEM, due=DAY):
    now = datetime.now(UTC)
    builder = x509.CertificateRevocationListBuilder(issuer[0].subject, now - 2 * DAY, now + due)
    for each in revoked:
        builder = builder.add_revoked_certificate(
            x509.RevokedCertificateBuilder(each.serial_number, now).build()
        )
    return builder.sign(issuer[1], hashes.SHA256()).public_bytes(encoding)


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Writes the CRL file, and lets the second pass after which it is looked at again."""

    def write(data):
        (tmp_path / "new").write_bytes(data)
        monotonic = time.monotonic
        monkeypatch.setattr(
            "negawatt.certs._revocation.time",
            type("Later", (), {"monotonic": lambda: monotonic() + 2 * len(written)}),
        )
        written.append(data)
        return (tmp_path / "new").replace(tmp_path / "crl.pem")

    written = []
    return write


async def test_a_crl_is_reloaded_and_reaches_open_connections(serve, client, publish, caplog):
    endpoint = await serve(Credentials.from_directory(pki.directory(), "vtn", crl=publish(crl(root()))))
    ven, other = client(pki.ven()), client(pki.ven("mill"))
    assert await ven.send(endpoint.url, POLL) == REPLY
    for data in (
        crl(root(), pki.ven().certificate, encoding=Encoding.DER, due=-DAY),
        crl(root()) + crl(root())[:99],
    ):
        publish(data)
        with pytest.raises(TransportError, match=r"403.*'ven' is revoked"):
            await ven.send(endpoint.url, POLL)
        assert await other.send(endpoint.url, POLL) == REPLY
    assert "stay in force" in caplog.text and "due for renewal" in caplog.text
    publish(crl(root()))
    assert await ven.send(endpoint.url, POLL) == REPLY


@pytest.mark.parametrize("whom", ["ven", "its CA"])
async def test_a_crl_reaches_below_an_intermediate_that_only_the_peer_has(
    serve, client, publish, tmp_path, whom
):
    middle = issue("VEN CA", root(), is_ca=True)
    leaf, key = issue("deep", middle)
    secret = key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "deep.pem").write_bytes(pem(leaf, middle[0]) + secret)
    endpoint = await serve(Credentials.from_directory(pki.directory(), "vtn", crl=publish(crl(root()))))
    http = client(Credentials(tmp_path / "deep.pem", ca=pki.vtn().ca))
    assert await http.send(endpoint.url, POLL) == REPLY
    publish(crl(root()) + crl(middle, leaf) if whom == "ven" else crl(root(), middle[0]))
    with pytest.raises(TransportError, match="is revoked"):
        await http.send(endpoint.url, POLL)


async def test_a_revoked_ven_gets_no_push_and_cannot_sign_or_come_through_a_proxy(serve, client, publish):
    ven = pki.ven()
    vtn = Credentials.from_directory(pki.directory(), "vtn", crl=publish(crl(root(), ven.certificate)))
    with pytest.raises(TransportError, match=r"nothing was sent.*revoked"):
        await client(vtn).send((await serve(ven)).url, POLL, fingerprint=ven.fingerprint)
    with pytest.raises(TransportError, match="revoked"):
        await client(wire=Wire(ven, sign=True)).send((await serve(wire=Wire(vtn, verify=True))).url, POLL)
    behind = await serve(vtn, insecure_http=True, proxy=TrustedProxy(["127.0.0.1"]))
    assert b"revoked" in (await exchange(behind.port, request(x_client_cert=der64(ven.certificate)))).body


def test_a_crl_that_cannot_be_used_stops_the_start(publish, tmp_path):
    forged = crl((root()[0], ec.generate_private_key(ec.SECP256R1())))
    for data, cause in (
        (b"", "not a whole CRL"),
        (pem(root()[0]), "not a whole CRL"),
        (forged, "not signed by"),
    ):
        with pytest.raises(CertificateError, match=cause):
            Credentials.from_directory(pki.directory(), "vtn", crl=publish(data))


def der64(certificate):
    return base64.b64encode(certificate.public_bytes(Encoding.DER)).decode()


async def test_the_headers_of_traefik_and_envoy(serve):
    middle = issue("VEN CA", root(), is_ca=True)
    leaf, other = issue("deep", middle)[0], pki.ven().certificate
    chain = f"{der64(leaf)},{der64(middle[0])}"
    digest = hashlib.sha256(leaf.public_bytes(Encoding.DER)).hexdigest()
    element = f'By=spiffe://vtn;Hash={digest};Cert="{quote(pem(leaf))}";Chain="{quote(pem(leaf, middle[0]))}"'
    made_up = f'Cert="{quote(pem(other))}"'
    cases = {
        "X-Forwarded-Tls-Client-Cert": {chain: 200, quote_plus(chain): 200, f"{der64(other)},{chain}": 403},
        "X-Forwarded-Client-Cert": {
            f'{element};Subject="CN=a\\",O=b;c";URI=;DNS=a;DNS=b': 200,
            f'Subject="CN={quote(pem(other))}";{element}': 200,
            f"{made_up},{element}": 403,
            f"{element};DNS=a;{made_up}": 403,
            f"Hash={digest};{made_up}": 403,
            f"Hash={digest}": 403,
        },
        "X-Client-Cert": {chain: 403},
    }
    for header, values in cases.items():
        endpoint = await serve(
            pki.vtn(), insecure_http=True, proxy=TrustedProxy(["127.0.0.1"], header=header)
        )
        assert {v: (await exchange(endpoint.port, request(**{header: v}))).status for v in values} == values
        assert {peer.fingerprint for _, peer in endpoint.handler.calls} <= {fingerprint(leaf)}
