"""Who is calling: a token becomes a `Caller`, and a VEN's first call registers it."""

from dataclasses import dataclass
from datetime import timedelta

import sqlalchemy as sa

from ...schemas import Profile
from ...transport import Refusal
from .._cluster._replica import Node
from .._model._documents import V3_PROFILES
from .._model._states import RegistrationState, RegistrationTrigger, next_registration_state
from .._model._validation import new_id
from .._model._ven_cache import CachedVen
from .._records import Delivery
from .._store import _vens
from ._issuer import JwtVerifier
from ._request import Caller
from ._tokens import TokenError, is_secret_of, issue_token, parse_token, read_token_request

_VEN_SCOPES = "read_targets read_ven_objects write_reports write_subscriptions write_vens"
_BUSINESS_SCOPES = "read_all write_programs write_events write_subscriptions write_vens"


@dataclass(slots=True)
class Bearer:
    """The token of a request's head, with what has been proved of it. A connection repeats its heads."""

    token: str
    client_id: str | None = None
    expires_at: float = 0
    secret_hash: str | None = None  # that it was signed with; None for the outside issuer's


class Authenticator:
    def __init__(self, node: Node, lifetime: timedelta, verifier: JwtVerifier | None) -> None:
        self._node, self._lifetime, self._verifier = node, lifetime, verifier

    def find_caller(self, client_id: str) -> tuple[Caller | None, str | None]:
        """Return a client that is enrolled and not revoked, and the hash of its secret."""
        if ven := self._node.ven_cache.by_client_id.get(client_id):
            return (None, None) if ven.revoked else (Caller(client_id, ven), ven.secret_hash)
        business = self._node.documents.business_clients.get(client_id)
        return (Caller(client_id, None), business.secret_hash) if business else (None, None)

    async def grant_token(
        self, body: bytes, authorization: str, profile: Profile
    ) -> tuple[str, dict[str, object]]:
        """Return the client's ID and a token with its role's scopes, whatever it asks. Raises TokenError."""
        candidates = read_token_request(body, authorization)
        await self._node.refresh()  # its secret may just have been made or revoked on another node
        for client_id, secret in candidates:
            caller, secret_hash = self.find_caller(client_id)
            if is_secret_of(secret, secret_hash) and caller and secret_hash:
                scope = _VEN_SCOPES if caller.ven else _BUSINESS_SCOPES
                if profile is Profile.V3_0:
                    scope = scope.replace("read_targets read_ven_objects", "read_all")
                expires_at = (self._node.clock.now() + self._lifetime).timestamp()
                return client_id, {
                    "access_token": issue_token(client_id, secret_hash, expires_at),
                    "token_type": "Bearer",
                    "expires_in": int(self._lifetime.total_seconds()),
                    "scope": scope,
                }
        raise TokenError("invalid_client", "the client ID or the secret is wrong, or has been revoked")

    def recognize(self, bearer: Bearer) -> Caller | None:
        """Return the caller from memory, if its token has been proved before and is still good."""
        if bearer.client_id is None or self._node.clock.now().timestamp() >= bearer.expires_at:
            return None
        caller, secret_hash = self.find_caller(bearer.client_id)
        return caller if bearer.secret_hash in (None, secret_hash) else None

    async def authenticate(self, bearer: Bearer) -> Caller:
        """Prove a token, and return its caller. Raises Refusal."""
        if not bearer.token:
            raise Refusal(401, "send an access token, as Authorization: Bearer; POST /auth/token gives one")
        token = parse_token(bearer.token)
        if token:
            client_id, expires_at = token.client_id, token.expires_at
        elif self._verifier:
            client_id, expires_at = await self._verifier.verify(bearer.token)
        else:
            raise Refusal(401, "the access token was not issued by this VTN")
        if self._node.clock.now().timestamp() >= expires_at:
            raise Refusal(401, "the access token has expired; get a new one")
        for has_caught_up in (False, True):
            caller, secret_hash = self.find_caller(client_id)
            if caller and (token is None or token.is_signed_with(secret_hash)):
                bearer.client_id, bearer.expires_at = client_id, expires_at
                bearer.secret_hash = secret_hash if token else None
                return caller
            if not has_caught_up:
                await self._node.refresh()
        raise Refusal(401, "the access token is of no enrolled client, or has been revoked")


def is_registered_as(ven: CachedVen, profile: Profile) -> bool:
    return ven.profile is profile and ven.state is RegistrationState.REGISTERED


async def register(node: Node, known: CachedVen, profile: Profile) -> None:
    """Register a VEN under the version that it has just used. It keeps its ID, readings and answers."""
    now = node.clock.now()

    def work(connection: sa.Connection) -> bool:
        ven = _vens.find(connection, "id", known.id)
        if ven is None or is_registered_as(ven, profile):
            return False
        is_new = ven.state is not RegistrationState.REGISTERED or ven.profile not in V3_PROFILES
        if is_new:
            _vens.wipe_session(connection, ven.id)
            ven.state = next_registration_state(ven.state, RegistrationTrigger.REGISTER)
            ven.registration_id, ven.registered_at = new_id(), now
            ven.delivery, ven.address, ven.report_only = Delivery.PULL, None, False
        ven.profile = profile
        _vens.save(connection, ven)
        return is_new

    if await node.change(work):
        node.handlers.notify(node.handlers.registration, known.record(), known.ven_id)
