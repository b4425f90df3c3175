"""Secrets, tokens and revocation over OpenADR 3."""

import asyncio
import base64
import json
import subprocess

import aiohttp
import pytest
from aiohttp import web
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from openapi3 import assert_valid
from reference import system_program
from rest_rig import HOUR, MINUTE, START, Client, RestRig
from vtn_rig import eventually

from negawatt.vtn import ClientSecret, Conflict, Limits, OperatorApi, TrustedIssuer, Vtn


async def ask_for_token(client, headers=None, **form):
    async with client.http.post(f"{client.base}/auth/token", data=form, headers=headers) as reply:
        return reply.status, await reply.json()


async def test_credentials_are_taken_as_basic_and_a_scope_confers_nothing(rig, version):
    ven = await rig.ven("shop", version)
    basic = base64.b64encode(f"shop:{ven.secret.client_secret}".encode()).decode()
    status, grant = await ask_for_token(
        ven, {"Authorization": f"Basic {basic}"}, grant_type="client_credentials", scope="write_programs"
    )
    assert_valid(grant, "clientCredentialResponse", version)
    assert (status, grant["expires_in"], "write_programs" in grant["scope"]) == (200, 3600, False)
    await ven.get("/events")  # the earlier token is still good
    ven.token = grant["access_token"]
    await ven.post("/programs", {"programName": "mine"}, expect=403)
    record = await rig.vtn.get_ven("shop")
    assert (record.registered, record.profile, record.client_id) == (True, version, "shop")


@pytest.mark.parametrize(
    ("change", "error"),
    [
        ({"client_secret": "wrong"}, "invalid_client"),
        ({"client_id": "nobody\0"}, "invalid_client"),
        ({"grant_type": "password"}, "unsupported_grant_type"),
        ({"client_secret": ""}, "invalid_request"),
    ],
)
async def test_a_bad_token_request_gets_an_oauth_error(rig, change, error):
    ven = await rig.ven("shop", "3.0")
    form = {
        "grant_type": "client_credentials",
        "client_id": "shop",
        "client_secret": ven.secret.client_secret,
    }
    status, reply = await ask_for_token(ven, **form | change)
    assert (status, reply["error"]) == (400, error)


async def test_a_token_ends_when_it_expires_or_is_altered_or_its_secret_is_replaced(rig):
    ven, other = await rig.ven("shop"), await rig.ven("mill")
    good = ven.token
    prefix, name, expiry, *rest = good.split(".")
    for forged in (
        "",
        "x",
        ".".join([prefix, other.token.split(".")[1], expiry, *rest]),
        ".".join([prefix, name, "9" * 10, *rest]),
    ):
        ven.token = forged
        await ven.get("/events", expect=401)
        assert ven.headers["WWW-Authenticate"].startswith("Bearer")
    ven.token = good
    await rig.clock.advance(HOUR - MINUTE)
    await ven.get("/events"), await other.get("/events")
    await rig.vtn.issue_secret("mill")
    await other.get("/events", expect=401)
    await rig.clock.advance(MINUTE)
    assert "expired" in (await ven.get("/events", expect=401))["detail"]
    stored = b"".join(path.read_bytes() for path in rig.folder.glob("vtn.db*"))
    assert b"shop" in stored and ven.secret.client_secret.encode() not in stored


async def test_revoking_reaches_open_connections_on_every_node(either_rig):
    rig, first = either_rig, either_rig.vtn
    await rig.start()
    await first.enroll("shop", ven_id="shop")
    ven = await rig.client(await first.issue_secret("shop"))
    business = await rig.client(await first.add_business_client("utility"))
    await ven.get("/events"), await business.get("/vens")
    await first.revoke("shop")
    await first.remove_business_client(business.secret.client_id)
    await business.get("/vens", expect=401)

    async def is_refused():
        async with rig.http.get(
            f"{ven.base}/events", headers={"Authorization": f"Bearer {ven.token}"}
        ) as reply:
            return reply.status == 401

    await eventually(is_refused)
    await first.update_ven("shop", fingerprint="0A:1B:2C:3D:4E:5F:60:71:82:93")  # lifts the revocation
    with pytest.raises(AssertionError, match="invalid_client"):
        await ven.sign_in()


async def test_the_operator_api_shows_each_secret_once(rig):
    await rig.vtn.enroll("가게", ven_id="가게")
    async with (
        OperatorApi(rig.vtn, token="t", port=0) as api,
        aiohttp.ClientSession(api.url, headers={"Authorization": "Bearer t"}) as http,
    ):
        for path, body in (("/vens/가게/secret", {}), ("/business-clients", {"name": "utility"})):
            secret = await (await http.post(f"/api/v1{path}", json=body)).json()
            await (await rig.client(ClientSecret(**secret))).get("/programs")
        for path in ("/api/v1/vens", "/api/v1/business-clients", "/api/v1/programs"):
            listed = await (await http.get(path)).json()
            assert listed["items"] and "secret" not in str(listed)
        metrics = await (await http.get("/metrics")).text()
        assert 'negawatt_rest_responses_total{status="200"} 4.0' in metrics
        assert 'negawatt_registered_vens{profile="3.1"} 1.0' in metrics
    with pytest.raises(Conflict, match="is taken"):
        await rig.vtn.enroll("other", client_id=secret["client_id"])


async def test_the_port_is_off_unless_asked_for_and_asks_for_no_certificate(rig, tmp_path):
    async with Vtn(tmp_path / "other.db", insecure_http=True) as plain:
        with pytest.raises(RuntimeError, match="rest_port"):
            _ = plain.rest_url
    command = [
        system_program("curl"),
        "-s",
        "--cacert",
        rig.credentials.ca,
        f"{rig.vtn.rest_url}/openadr3/3.1.0/auth/server",
    ]
    done = await asyncio.to_thread(subprocess.run, command, capture_output=True)
    assert json.loads(done.stdout) == {"tokenURL": f"{rig.vtn.rest_url}/openadr3/3.1.0/auth/token"}


async def test_limits_on_rate_and_size_are_problems(tmp_path):
    async with RestRig(tmp_path) as rig:
        await rig.start(limits=Limits(rate=0.01, burst=5 * MINUTE, body_bytes=1000))
        ven, other = await rig.ven("shop"), await rig.ven("mill")
        await ven.get("/events"), await ven.get("/events")
        await ven.get("/events", expect=429)
        assert int(ven.headers["Retry-After"]) > 0
        await other.post("/reports", b" " * 1001, expect=413)


def encode(part):
    raw = part.to_bytes((part.bit_length() + 7) // 8) if isinstance(part, int) else part
    return (
        base64.urlsafe_b64encode(raw if isinstance(raw, bytes) else json.dumps(raw).encode())
        .rstrip(b"=")
        .decode()
    )


async def test_tokens_of_an_outside_issuer_are_checked_against_its_keys(tmp_path):
    key, stranger = (rsa.generate_private_key(65537, 2048) for _ in range(2))
    numbers, fetches, published = key.public_key().public_numbers(), [], []

    async def serve_keys(request):
        fetches.append(request.path)
        return web.json_response({"keys": published}, status=200 if published else 500)

    def jwt(signer=key, header=None, **changes):
        claims = {
            "iss": "https://id.example",
            "aud": ["vtn", "other"],
            "azp": "idp-7",
            "sub": "x",
            "roles": ["admin"],
        }
        claims |= {"exp": START.timestamp() + 600} | changes
        signed = f"{encode({'alg': 'RS256', 'kid': 'k'} | (header or {}))}.{encode(claims)}"
        return f"{signed}.{encode(signer.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256()))}"

    async with RestRig(tmp_path) as rig:
        issuer = TrustedIssuer(
            issuer="https://id.example",
            audience="vtn",
            jwks_url=await rig.serve(serve_keys),
            ca=rig.credentials.ca,
        )
        await rig.start(token_issuer=issuer)
        await rig.vtn.enroll("shop", ven_id="shop", client_id="idp-7")
        ven = Client(rig.http, rig.vtn, "3.1", None)
        ven.token = jwt()
        await ven.get("/events", expect=503), await ven.get("/events", expect=503)
        published += [
            {"kty": "odd"},
            {"kty": "RSA", "kid": "k", "n": encode(numbers.n), "e": encode(numbers.e)},
        ]
        await rig.clock.advance(MINUTE)
        await ven.get("/events")
        await ven.post("/programs", {"programName": "mine"}, expect=403)
        unsigned = jwt(header={"alg": "none"}).rpartition(".")[0] + "."
        for bad in (
            jwt(stranger),
            unsigned,
            jwt(header={"kid": "new"}),
            jwt(iss="x"),
            jwt(aud="x"),
            jwt(exp=1),
            jwt(exp=None),
            jwt(nbf=9e9),
            jwt(azp="nobody"),
        ):
            ven.token = bad
            await ven.get("/events", expect=401)
        assert len(fetches) == 2
        ven.token = jwt()
        await ven.get("/events")
        await rig.vtn.revoke("shop")
        await ven.get("/events", expect=401)
