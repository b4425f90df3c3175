"""The trading system, as a bundle of VTN handlers."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import ValidationError

from ..vtn import Vtn
from ._integrations._metrics import TradingMetrics
from ._integrations._upstream import Upstream, UpstreamVen
from ._model._access import SYSTEM, Invalid
from ._model._settings import Settings
from ._programs import PROGRAM_TYPES
from ._services import Services
from ._store._background import start_background_work
from ._store._context import Context
from ._store._retention import Retention

if TYPE_CHECKING:
    from ..vtn import OperatorApi


class Trading(Services):
    """Takes demand response from the bid to the payment.

        trading = Trading({"resource": {"min_sites": 1}})
        vtn.attach(trading)
        trading.add_routes(api)

    The services (`portfolio`, `metering`, `uploads`, `programs`, `nominations`, `spot`, `forward`,
    `wholesale`, `orders`, `schedules`, `statements`, `review`, `payouts`, `overview`, `cim`, `accounts` and
    `outbox`) work while the VTN runs. Their methods take a `Caller` first and enforce its rights. They raise
    `Invalid`, `Forbidden`, and the VTN's `NotFound` and `Conflict`. `key` is an idempotency key. Bad
    `settings` raise `Invalid`.
    """

    def __init__(self, settings: Settings | Mapping[str, Any] | None = None) -> None:
        try:
            context = Context(Settings.model_validate(settings or {}), PROGRAM_TYPES)
        except ValidationError as error:
            raise Invalid.from_validation(error) from None
        super().__init__(context)
        context.metrics.append(TradingMetrics(context))
        Retention(context)
        self._started = False

    def attach(self, vtn: Vtn) -> None:
        """Join a VTN before it starts, as `vtn.attach(trading)` does. Raises RuntimeError if it has one."""
        if self._context.attached is not None:
            raise RuntimeError("this Trading already has a VTN; make another for each")
        self._context.attached = vtn
        vtn.database.add_migrations("trading", Path(__file__).parent / "_store" / "_revisions")
        vtn.on_start(self._start)
        for hook in self._context.attach_hooks:
            hook(vtn)

    def add_routes(self, api: "OperatorApi") -> None:
        """Add trading's routes to the operator API, let it take users' tokens, and add the console at /."""
        from ._console import add_console
        from ._routes import add_routes

        for collector in self._context.metrics:
            api.metrics.register(collector)
        add_routes(api, self, self._context)
        add_console(api, self, self._context)

    def follow(
        self,
        ven: UpstreamVen,
        *,
        resource_id: str,
        kind: Literal["reliability", "emergency"] = "reliability",
        program_id: str | None = None,
    ) -> None:
        """Take a resource's orders from the events that `ven` receives, and report its totals through it.

        They are placed in `program_id`: by default, the program that has the name of `kind`.
        Call this before either starts. Start the VEN after the VTN, on one node only, and stop it first.
        Raises RuntimeError if the VTN has started.
        """
        if self._started:
            raise RuntimeError("call follow() before the VTN starts")
        self._context.add_loop(
            Upstream(self._context, self.orders, ven, resource_id, program_id or kind).report
        )

    async def _start(self) -> None:
        self._started, context = True, self._context
        if await context.read(context.rulebooks.has_new_settings):
            await context.write(SYSTEM, context.rulebooks.store_settings)
        start_background_work(context)
