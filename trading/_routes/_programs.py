"""Routes for programs, their versions and their nominations."""

from ...vtn import Call, OperatorApi
from .._model._fields import Day
from .._model._programs import NewNomination, NewProgram, Nomination, Program, ProgramChange, ProgramVersion
from .._services import Services
from ._common import Limit, Listing, RouteDecorators, caller_of, listing


def add_programs(api: OperatorApi, trading: Services) -> None:
    on, programs = RouteDecorators(api), trading.programs

    @on.get("/program-presets", tag="programs")
    async def program_presets(call: Call) -> Listing[Program]:
        """List the presets, each as the program that it would make unchanged."""
        return listing(await programs.presets(caller_of(call)))

    @on.create("/market-programs")
    async def create_program(call: Call, body: NewProgram) -> Program:
        """Make a program from a preset."""
        return await programs.create(caller_of(call), body, key=call.idempotency_key)

    @on.get("/market-programs")
    async def list_programs(call: Call, limit: Limit = 100, cursor: str | None = None) -> Listing[Program]:
        """List the programs with today's terms, the four default ones first."""
        return listing(await programs.search(caller_of(call), limit=limit, cursor=cursor))

    @on.get("/market-programs/{id}")
    async def get_program(call: Call, id: str, on: Day | None = None) -> Program:
        """Get a program's terms on a day: by default, today."""
        return await programs.get(caller_of(call), id, on=on)

    @on.patch("/market-programs/{id}", idempotent=True)
    async def change_program(call: Call, id: str, body: ProgramChange) -> Program:
        """Add a dated version of a program. Trades that have been made keep their terms."""
        return await programs.change(caller_of(call), id, body, key=call.idempotency_key)

    @on.get("/market-programs/{id}/versions")
    async def program_versions(call: Call, id: str) -> Listing[ProgramVersion]:
        """List a program's versions, oldest first, each with what it changed."""
        return listing(await programs.versions(caller_of(call), id))

    @on.get("/market-programs/{id}/nominations")
    async def nominations(
        call: Call,
        id: str,
        month: str | None = None,
        resource_id: str | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Nomination]:
        """List a program's nominations, newest first."""
        page = await trading.nominations.search(
            caller_of(call), id, month=month, resource_id=resource_id, limit=limit, cursor=cursor
        )
        return listing(page)

    @on.put("/market-programs/{id}/nominations/{month}/{resource_id}")
    async def nominate(call: Call, id: str, month: str, resource_id: str, body: NewNomination) -> Nomination:
        """Nominate a resource's sites for a month. It can be replaced until the month has an order."""
        return await trading.nominations.submit(caller_of(call), id, month, resource_id, body)

    @on.delete("/market-programs/{id}/nominations/{month}/{resource_id}")
    async def withdraw_nomination(
        call: Call, id: str, month: str, resource_id: str, late_reason: str | None = None
    ) -> None:
        """Withdraw a nomination, until the month has an order. After a deadline, give a `late_reason`."""
        await trading.nominations.withdraw(caller_of(call), id, month, resource_id, late_reason=late_reason)
