"""Routes for OpenADR 3's clients, programs and webhooks."""

from datetime import datetime
from typing import Any

from pydantic import Field

from ...schemas import Profile, v3
from ...schemas.v3._names import target_names
from .._rest._app import RestApp
from .._vtn import Vtn
from ._fields import Input, Items, Limit, Output, items


class NewSecret(Input):
    """It has no fields."""


class NewBusinessClient(Input):
    name: str
    client_id: str | None = Field(
        None, description="For a client of the trusted issuer. By default, a new one."
    )


class ClientSecret(Output):
    client_id: str
    client_secret: str = Field(description="Shown only this once.")


class BusinessClient(Output):
    client_id: str
    name: str
    created_at: datetime


class OpenAdrProgram(Output):
    id: str
    name: str
    targets: list[str]
    created_at: datetime


class OpenAdrWebhook(Output):
    subscription_id: str
    client_id: str
    ven_id: str | None
    profile: Profile
    program_id: str | None
    objects: list[str]
    urls: list[str]
    waiting: int = Field(description="Calls that have not been delivered yet.")
    error: str | None = Field(description="Why the first of those has failed.")


def _describe_program(program: v3.Program) -> OpenAdrProgram:
    fields: dict[str, Any] = {"id": program.id, "name": program.name, "created_at": program.created_at}
    return OpenAdrProgram(targets=list(target_names(program.targets)), **fields)


def add_routes(api: RestApp, vtn: Vtn) -> None:
    @api.route("POST", "/vens/{ven_id}/secret", status=201)
    async def issue_secret(ven_id: str, body: NewSecret = NewSecret()) -> ClientSecret:  # noqa: B008
        """Make a VEN's OpenADR 3 secret, and end the earlier one."""
        return ClientSecret.model_validate(await vtn.issue_secret(ven_id))

    @api.route("POST", "/business-clients", status=201)
    async def add_business_client(body: NewBusinessClient) -> ClientSecret:
        """Let a system write programs and events over OpenADR 3."""
        return ClientSecret.model_validate(await vtn.add_business_client(body.name, client_id=body.client_id))

    @api.route("GET", "/business-clients")
    async def list_business_clients() -> Items[BusinessClient]:
        """List the business clients."""
        return items(await vtn.list_business_clients(), BusinessClient.model_validate)

    @api.route("DELETE", "/business-clients/{client_id}")
    async def remove_business_client(client_id: str) -> None:
        """End a business client's tokens and subscriptions."""
        await vtn.remove_business_client(client_id)

    @api.route("GET", "/programs")
    async def list_programs(limit: Limit = 100, cursor: str | None = None) -> Items[OpenAdrProgram]:
        """List the programs that OpenADR 3 clients see."""
        return items(await vtn.list_programs(limit=limit, cursor=cursor), _describe_program)

    @api.route("GET", "/webhooks")
    async def list_webhooks(limit: Limit = 100, cursor: str | None = None) -> Items[OpenAdrWebhook]:
        """List OpenADR 3 subscriptions, and whether their calls get through."""
        return items(await vtn.list_webhooks(limit=limit, cursor=cursor), OpenAdrWebhook.model_validate)
