"""Forward programs: the time, amount and rate are known beforehand, and sites pledge until it is full."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import cache, partial

import sqlalchemy as sa

from ...vtn import Conflict, Page
from .._dispatch._assignments import commitments
from .._dispatch._plan import Commit, Plan, plan_and_commit
from .._model._access import BIDDERS, Caller, Invalid
from .._model._parties import Contract
from .._model._program_type import ProgramType
from .._model._rulebook import Rulebook
from .._model._slots import slot_from, start_of
from .._model._trades import Block, ForwardProgram, NewForwardProgram, Order, Performance, Pledge
from .._settlement._lines import StatementDraft, prepare_order_lines
from .._store import _tables as db
from .._store._context import Context, Job, Transaction
from .._store._queries import contract_on, visible_site, visible_to


class ForwardType(ProgramType[StatementDraft]):
    """The order that a forward program's pledges become. Each site is paid for its own reduction."""

    name, priority, simple_level, cancellable = "forward", 3, 1, False

    def prepare_lines(
        self, connection: sa.Connection, rulebook: Rulebook, order: Order
    ) -> Callable[[Performance], StatementDraft]:
        return prepare_order_lines(connection, rulebook, order, pooled=False)


class ForwardMarket:
    """Opens forward programs, and takes pledges. Each method raises `NotFound` for an unknown program."""

    def __init__(self, context: Context) -> None:
        self._context = context
        context.add_job("close-program", self._close_on_time, queue="dispatch")

    async def open_program(
        self, caller: Caller, new: NewForwardProgram, *, key: str | None = None
    ) -> ForwardProgram:
        """Open a program for pledges. Raises `Forbidden` for a participant, and `Invalid` for bad times."""
        caller.require_operator()

        def add(tx: Transaction) -> ForwardProgram:
            if not timedelta(0) < new.end - new.start <= timedelta(hours=24):
                raise Invalid({"end": "must be after start, and within 24 hours"})
            if not tx.now < new.closes_at < new.start:
                raise Invalid({"closes_at": "must be in the future, and before start"})
            rulebooks = self._context.rulebooks
            rulebook = rulebooks.for_trade(
                tx.connection, new.program_id or "forward", new.start, kind="forward"
            )
            rulebooks.keep(tx, rulebook)
            program = ForwardProgram(**dict(new), id=tx.new_id("forward"), rulebook_id=rulebook.id)
            tx.audit("program.opened", program.id, new)
            tx.schedule("close-program", program.id, new.closes_at)
            return db.programs.add(tx.connection, program)

        return await self._context.create(caller, key, new, ForwardProgram, add)

    async def cancel_program(self, caller: Caller, id: str) -> ForwardProgram:
        """Cancel a program. Raises `Forbidden` for a participant, and `Conflict` once it has closed."""
        caller.require_operator()

        def cancel(tx: Transaction) -> ForwardProgram:
            program = self._still_open(tx, id)
            tx.audit("program.cancelled", id)
            return db.programs.update(tx.connection, program, status="cancelled")

        return await self._context.write(caller, cancel)

    async def program(self, caller: Caller, id: str) -> ForwardProgram:
        """Return a program."""
        return await self._context.read(lambda c: _as_seen(c, caller, [db.programs.get(c, id)])[0])

    async def programs(
        self, caller: Caller, *, limit: int = 100, cursor: str | None = None
    ) -> Page[ForwardProgram]:
        """List the programs, newest first. Raises `Invalid` for a bad `limit` or `cursor`."""

        def find(connection: sa.Connection) -> Page[ForwardProgram]:
            page = db.programs.page(connection, limit=limit, cursor=cursor, newest=True)
            return Page(tuple(_as_seen(connection, caller, page.items)), page.next)

        return await self._context.read(find)

    async def pledge(
        self, caller: Caller, program_id: str, site_id: str, kw: float, *, key: str | None = None
    ) -> Pledge:
        """Pledge a site's reduction, or change it; 0 withdraws it. First come, first served.

        Raises `Invalid` if the site cannot give that much, and `Conflict` once the program has closed.
        """
        caller.require(BIDDERS)

        def record(tx: Transaction) -> Pledge:
            site = visible_site(tx.connection, caller, site_id)
            program = self._still_open(tx, program_id)
            id = f"{program_id}/{site_id}"
            earlier = db.pledges.first(tx.connection, db.pledges.c.id == id)
            others_kw = program.pledged_kw - (earlier.kw if earlier else 0)
            if kw != 0:
                contract = self._free_contract(tx.connection, program, site_id)
                if contract is None:
                    raise Invalid(
                        {"site_id": "needs a primary contract that day, and no other commitment then"}
                    )
                most = min(contract.capacity_kw, round(program.target_kw - others_kw, 3))
                if not 0 < kw <= most and not caller.is_staff:  # what is left would give the others' away
                    limits = f"the contract's {contract.capacity_kw:g} kW, and no more than is still wanted"
                    raise Invalid({"kw": f"must be from 0 to {limits}"})
                if not 0 < kw <= most:
                    raise Invalid(
                        {"kw": f"must be from 0 to {most:g}, by the contract and what is still wanted"}
                    )
            pledge = Pledge(
                id=id, program_id=program_id, site_id=site_id, customer_id=site.customer_id, kw=round(kw, 3)
            )
            db.pledges.delete(tx.connection, db.pledges.c.id == id)
            db.programs.update(tx.connection, program, pledged_kw=round(others_kw + pledge.kw, 3))
            tx.audit("pledge.set", program_id, pledge)
            return db.pledges.add(tx.connection, pledge) if pledge.kw else pledge

        return await self._context.create(caller, key, [program_id, site_id, kw], Pledge, record)

    async def pledges(
        self, caller: Caller, program_id: str, *, limit: int = 100, cursor: str | None = None
    ) -> Page[Pledge]:
        """List the pledges that the caller may see. Raises `Invalid` for a bad `limit` or `cursor`."""
        where = [*visible_to(caller, db.pledges), *db.pledges.where(program_id=program_id)]

        def find(connection: sa.Connection) -> Page[Pledge]:
            db.programs.get(connection, program_id)
            return db.pledges.page(connection, *where, limit=limit, cursor=cursor)

        return await self._context.read(find)

    def _still_open(self, tx: Transaction, id: str) -> ForwardProgram:
        program = db.programs.get(tx.connection, id)
        if program.status != "open" or program.closes_at <= tx.now:
            raise Conflict(f"{id} is {'cancelled' if program.status == 'cancelled' else 'closed'}")
        return program

    def _free_contract(
        self, connection: sa.Connection, program: ForwardProgram, site_id: str
    ) -> Contract | None:
        contract = contract_on(connection, site_id, self._rulebook(connection, program).day(program.start))
        busy = commitments(connection, program.start, program.end, db.assignments.c.site_id == site_id)
        return contract if contract and contract.role == "primary" and not busy else None

    async def _close_on_time(self, job: Job) -> None:
        finish = partial(self._context.finish, job)
        await plan_and_commit(
            self._context, partial(self._plan_closing, job.subject), finish, subject=job.subject
        )

    def _plan_closing(self, id: str, connection: sa.Connection) -> Callable[[], Commit[None]]:
        program, of_the_program = db.programs.get(connection, id), db.pledges.c.program_id == id
        if program.status != "open":
            return lambda: lambda tx: None
        pledgers = sa.select(db.pledges.c.site_id).where(of_the_program)
        plan = Plan(self._context, connection, pledgers, program.start, program.end)
        pledges = db.pledges.fetch(connection, of_the_program)
        return partial(_close, plan, self._rulebook(connection, program), program, pledges)

    def _rulebook(self, connection: sa.Connection, program: ForwardProgram) -> Rulebook:
        return self._context.rulebooks.of_trade(connection, program.rulebook_id, "forward")


def _close(
    plan: Plan, rulebook: Rulebook, program: ForwardProgram, pledges: db.Fetched[Pledge]
) -> Commit[None]:
    """Turn the pledges that can still be kept into an order for each resource."""
    plan.load()
    start = max(program.start, start_of(slot_from(plan.now)))  # later only after an outage
    contracts = plan.contracts_on(rulebook.day(program.start))

    @cache
    def blocks(kw: float) -> tuple[Block, ...]:
        return rulebook.cut_into_periods(
            [Block(start=start, end=program.end, kw=round(kw, 3), price=program.rate)]
        )

    by_resource, void = defaultdict(list), []
    for pledge in pledges.parse():
        contract, is_busy = (
            contracts.get(pledge.site_id),
            plan.commitments(pledge.site_id, program.start, program.end),
        )
        is_free = start < program.end and not is_busy
        if is_free and contract and contract.role == "primary" and pledge.kw <= contract.capacity_kw:
            by_resource[contract.resource_id].append((contract, pledge.kw))
        else:
            void.append(pledge.site_id)
            summary = (
                f"{pledge.site_id}: the pledge to {program.name} is void, as the site cannot now keep it"
            )
            plan.notify("award", summary, pledge, customer_id=pledge.customer_id)
    for resource_id, entries in by_resource.items():
        order = Order(
            id=plan.new_id("order"),
            **rulebook.order_fields,
            resource_id=resource_id,
            start=start,
            end=program.end,
            periods=blocks(sum(kw for _, kw in entries)),
            source="forward",
            reference=program.id,
            created_at=plan.now,
        )
        plan.put_order(order, rulebook)
        for contract, kw in entries:
            plan.assign(order, contract, blocks(kw))
    bound_kw = round(sum(kw for entries in by_resource.values() for _, kw in entries), 3)
    closed = program.model_copy(update={"status": "closed", "pledged_kw": bound_kw})
    plan.notify("award", f"{program.name} closed with {bound_kw:g} kW", closed)
    commit_plan = plan.seal()

    def commit(tx: Transaction) -> None:
        commit_plan(tx)
        db.programs.update(tx.connection, closed)
        tx.audit("program.closed", program.id, {"pledged_kw": bound_kw, "void": void})

    return commit


def _as_seen(
    connection: sa.Connection, caller: Caller, programs: Sequence[ForwardProgram]
) -> Sequence[ForwardProgram]:
    """For a participant, the programs with its own pledges in place of the total."""
    if caller.is_staff:
        return programs
    own_kw: Counter[str] = Counter()
    of_these = db.among(db.pledges.c.program_id, [program.id for program in programs])
    for pledge in db.pledges.find(connection, of_these, *visible_to(caller, db.pledges)):
        own_kw.update({pledge.program_id: pledge.kw})
    return [each.model_copy(update={"pledged_kw": round(float(own_kw[each.id]), 3)}) for each in programs]
