"""Access tokens of an outside identity provider: JWTs, checked against its published keys."""

import asyncio
import contextlib
import json
import math
import os
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from ...certs import anonymous_client_context
from ...transport import Clock, Refusal
from .._handlers import log

# Only those with a public key. A shared secret would let whoever can check a token also make one.
_ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA")
_KEYS_KEPT_SECONDS = 3600
_SECONDS_BETWEEN_FETCHES = 30
_LEEWAY_SECONDS = 60
_LARGEST_KEY_SET = 2**20


@dataclass(frozen=True, slots=True, kw_only=True)
class TrustedIssuer:
    """An identity provider whose JWTs the OpenADR 3 API takes, beside the VTN's own tokens.

    A token must have this `issuer` and `audience`. Its claim `client_claim` (by default the first of
    `client_id`, `azp` and `sub`) must be the client ID of an enrolled VEN or business client, which decides
    what it may do; scopes and roles in the token are disregarded. `ca` holds the CAs of `jwks_url`, by
    default the system's. `token_url` is what `GET /auth/server` names in place of the VTN's own.
    Raises ValueError for an empty value.
    """

    issuer: str
    audience: str
    jwks_url: str
    token_url: str | None = None
    client_claim: str | None = None
    ca: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if not (self.issuer and self.audience and self.jwks_url.startswith(("https://", "http://"))):
            raise ValueError("a trusted issuer needs an issuer, an audience, and a jwks_url that is a URL")


class JwtVerifier:
    def __init__(self, issuer: TrustedIssuer, clock: Clock, *, insecure_http: bool) -> None:
        if issuer.jwks_url.startswith("http:") and not insecure_http:
            raise ValueError(f"the issuer's keys must come over https, not from {issuer.jwks_url}")
        self._issuer, self._clock = issuer, clock
        self._tls = anonymous_client_context(issuer.ca)
        self._keys: list[Any] = []
        self._fetched_at = self._tried_at = -math.inf
        self._fetching = asyncio.Lock()

    async def verify(self, token: str) -> tuple[str, float]:
        """Return a token's client ID and expiry. Raises Refusal: 401, or 503 if the keys cannot be had."""
        from joserfc import errors, jws

        try:
            key_id = jws.extract_compact(token.encode()).headers().get("kid")
        except (errors.JoseError, ValueError, TypeError, AttributeError, RecursionError):
            raise Refusal(401, "the access token was not issued by this VTN or by its issuer") from None
        for key in await self._find_keys(key_id):
            with contextlib.suppress(errors.JoseError, ValueError, TypeError):
                registry = jws.JWSRegistry(algorithms=list(_ALGORITHMS), strict_check_header=False)
                claims = json.loads(jws.deserialize_compact(token, key, registry=registry).payload)
                return self._check_claims(claims if isinstance(claims, dict) else {})
        raise Refusal(401, "the access token is not signed by any of the issuer's keys")

    def _check_claims(self, claims: dict[str, Any]) -> tuple[str, float]:
        issuer, audience = self._issuer, claims.get("aud")
        if claims.get("iss") != issuer.issuer:
            raise Refusal(401, "the access token is from another issuer")
        if issuer.audience not in (audience if isinstance(audience, list) else [audience]):
            raise Refusal(401, "the access token is for another audience")
        expires_at, not_before = claims.get("exp"), claims.get("nbf", 0)
        if not isinstance(expires_at, int | float) or not isinstance(not_before, int | float):
            raise Refusal(401, "the access token has no expiry")
        if not_before > self._clock.now().timestamp() + _LEEWAY_SECONDS:
            raise Refusal(401, "the access token is not valid yet")
        names = [issuer.client_claim] if issuer.client_claim else ["client_id", "azp", "sub"]
        client_id = next((claims[name] for name in names if isinstance(claims.get(name), str)), None)
        if client_id is None:
            raise Refusal(401, f"the access token has no claim {' or '.join(names)}")
        return client_id, expires_at

    async def _find_keys(self, key_id: object) -> list[Any]:
        def matching() -> list[Any]:
            return [key for key in self._keys if key_id is None or key.kid in (None, key_id)]

        if not matching() or self._clock.monotonic() > self._fetched_at + _KEYS_KEPT_SECONDS:
            async with self._fetching:
                if self._clock.monotonic() >= self._tried_at + _SECONDS_BETWEEN_FETCHES:
                    await self._fetch_keys()
        if not matching() and self._fetched_at < self._tried_at:
            wait = timedelta(seconds=_SECONDS_BETWEEN_FETCHES)
            raise Refusal(503, "the token issuer's keys cannot be fetched just now", retry_after=wait)
        return matching()

    async def _fetch_keys(self) -> None:
        """Replace the keys. If that fails, the old ones go on serving."""
        import aiohttp
        from joserfc import errors, jwk

        self._tried_at = self._clock.monotonic()
        try:
            async with (
                aiohttp.ClientSession(
                    timeout=aiohttp.ClientTimeout(total=10), raise_for_status=True
                ) as session,
                session.get(self._issuer.jwks_url, ssl=self._tls, allow_redirects=False) as reply,
            ):
                body = b""
                while len(body) < _LARGEST_KEY_SET and (more := await reply.content.readany()):
                    body += more
            published = list(json.loads(body)["keys"])
        except (aiohttp.ClientError, OSError, ValueError, LookupError, TypeError) as error:
            log.error("cannot fetch the token issuer's keys from %s: %r", self._issuer.jwks_url, error)
            return
        keys = []
        for each in published:
            with contextlib.suppress(errors.JoseError, ValueError, LookupError, TypeError):
                if each["kty"] != "oct" and each.get("use", "sig") == "sig":
                    keys.append(jwk.JWKRegistry.import_key(each))
        self._keys, self._fetched_at = keys, self._tried_at
