"""What the route modules share."""

from functools import partial
from typing import Annotated, Generic, TypeVar

from pydantic import BaseModel, Field

from ...vtn import Call, OperatorApi, Page
from .._model._access import API_TOKEN, Caller
from .._store._tables import MAX_PAGE

T = TypeVar("T")

Limit = Annotated[int, Field(ge=1, le=MAX_PAGE)]
XML = "application/xml"


class Listing(BaseModel, Generic[T]):
    items: list[T]
    next: str | None = None


def listing(page: Page[T] | list[T]) -> Listing[T]:
    if isinstance(page, list):
        return Listing(items=page)
    return Listing(items=list(page.items), next=page.next)


def caller_of(call: Call) -> Caller:
    if isinstance(call.principal, Caller):
        return call.principal
    if not call.is_operator:  # another extension's principal
        return Caller(name="(unknown)", role="participant", customer_id="")
    return API_TOKEN


class RouteDecorators:
    """Route decorators that let every caller through to the service."""

    def __init__(self, api: OperatorApi) -> None:
        self.get = partial(api.route, "GET", operators_only=False)
        self.put = partial(api.route, "PUT", operators_only=False)
        self.patch = partial(api.route, "PATCH", operators_only=False)
        self.post = partial(api.route, "POST", operators_only=False)
        self.create = partial(api.route, "POST", operators_only=False, status=201, idempotent=True)
        self.delete = partial(api.route, "DELETE", operators_only=False)
