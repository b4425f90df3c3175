"""Works out what a portfolio's lines add to what is stored, and stores it by sets."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import sqlalchemy as sa

from ...vtn import VenRecord
from .._model._access import Invalid
from .._model._parties import Contract, Customer, EntryTest, NewContract, Resource, Site
from .._model._uploads import UploadRowStatus
from .._portfolio._entry_test import needs_entry_test
from .._portfolio._service import close_months_again
from .._portfolio._sites import check_unshared, store_sites
from .._store import _tables as db
from .._store._context import Transaction
from ._portfolio_file import NewVen, PortfolioLine, bare


@dataclass(slots=True)
class Outcome:
    """What one line adds, or why it cannot."""

    status: UploadRowStatus
    text: str
    adds: list[str] = field(default_factory=list)


class PortfolioPlan:
    """The stored records that some lines name, to which each good line adds. Making one only reads."""

    def __init__(
        self, connection: sa.Connection, lines: Mapping[int, PortfolioLine], vens: Mapping[str, VenRecord]
    ) -> None:
        self._lines, self._enrolled = lines, vens
        site_ids = {line.site.id for line in lines.values()}
        ven_ids = {line.site.ven_id for line in lines.values() if line.site.ven_id}
        self._fetched = (
            db.sites.fetch(
                connection, db.among(db.sites.c.id, site_ids) | db.among(db.sites.c.ven_id, ven_ids)
            ),
            db.customers.fetch(
                connection, db.among(db.customers.c.id, {n.site.customer_id for n in lines.values()})
            ),
            db.contracts.fetch(connection, db.among(db.contracts.c.site_id, site_ids)),
        )
        self._resource_ids = set(connection.scalars(sa.select(db.resources.c.id)))
        self._sites: dict[str, Site] = {}
        self._by_ven: dict[str | None, list[Site]] = defaultdict(list)
        self._customers: dict[str, Customer] = {}
        self._contracts: dict[str, list[NewContract]] = defaultdict(list)
        self._holders = {bare(ven.fingerprint)[-20:]: id for id, ven in vens.items() if ven.fingerprint}
        self.new_vens: dict[str, NewVen] = {}
        self._new_customers: list[Customer] = []
        self._new_sites: list[Site] = []
        self._new_resources: list[Resource] = []
        self._new_contracts: list[tuple[NewContract, str, EntryTest | None]] = []

    def calculate(self, tests: Mapping[int, EntryTest | str]) -> dict[int, Outcome]:
        """Return each line's outcome. `tests` has a line's entry test, or why its site has not passed."""
        sites, customers, contracts = self._fetched
        for site in sites.parse():
            self._note_site(site)
        self._customers = {customer.id: customer for customer in customers.parse()}
        for contract in contracts.parse():
            self._contracts[contract.site_id].append(contract)
        outcomes = {}
        for number, line in self._lines.items():
            try:
                self._check(line)
                outcomes[number] = self._add(line, tests.get(number, "the site has no meter history yet"))
            except Invalid as error:
                outcomes[number] = Outcome("error", str(error))
        return outcomes

    def store(self, tx: Transaction) -> None:
        """Store all that `calculate` found to be new, apart from the VENs."""
        store_sites(tx, self._new_customers, self._new_sites)
        db.resources.add_many(tx.connection, self._new_resources)
        contracts = [
            Contract(**dict(new), id=id, customer_id=customer_id, entry_test=test)
            for id, (new, customer_id, test) in zip(
                tx.new_ids("contract", len(self._new_contracts)), self._new_contracts, strict=True
            )
        ]
        db.contracts.add_many(tx.connection, contracts)
        tx.audit_many(
            [
                *(("resource.added", each.id, each) for each in self._new_resources),
                *(("contract.added", each.id, each.model_dump(exclude={"entry_test"})) for each in contracts),
            ]
        )
        for resource_id in sorted({each.resource_id for each in contracts}):
            close_months_again(
                tx, resource_id, min(c.start for c in contracts if c.resource_id == resource_id)
            )

    def _check(self, line: PortfolioLine) -> None:
        site, ven = line.site, line.ven
        if (stored := self._sites.get(site.id)) is None:
            if site.ven_id:
                check_unshared(site, self._by_ven[site.ven_id])
        elif differing := _differences(site, stored, site.model_fields_set):
            raise Invalid(
                {"id": f"{site.id} stands already, with another {differing}; change it on its page"}
            )
        if (customer := self._customers.get(site.customer_id)) is None:
            if line.customer is None:
                raise Invalid(
                    {"customer_id": f"there is no customer {site.customer_id!r}; give customer_name"}
                )
        elif line.customer and (
            differing := _differences(line.customer, customer, line.customer.model_fields_set)
        ):
            raise Invalid({"customer_id": f"{customer.id} stands already, with another {differing}"})
        if ven and ven.fingerprint and site.ven_id:
            known = self._enrolled.get(site.ven_id) or self.new_vens.get(site.ven_id)
            if known and bare(known.fingerprint or "")[-20:] != bare(ven.fingerprint)[-20:]:
                raise Invalid({"ven_fingerprint": f"is not the one that the VEN {site.ven_id} has"})
            if (holder := self._holders.get(bare(ven.fingerprint)[-20:], site.ven_id)) != site.ven_id:
                raise Invalid({"ven_fingerprint": f"is also given for the VEN {holder}"})
        for other in self._overlapping(line):
            if differing := _differences(line.contract, other, line.given_terms | {"resource_id"}):
                term = f"from {other.start} to {other.end}"
                raise Invalid({"contract_start": f"the site has a contract {term}, with another {differing}"})

    def _add(self, line: PortfolioLine, test: EntryTest | str) -> Outcome:
        site, contract, adds, warning = line.site, line.contract, [], ""
        if site.customer_id not in self._customers and line.customer:
            self._customers[site.customer_id] = line.customer
            self._new_customers.append(line.customer)
            adds.append("customer")
        if (
            line.ven
            and site.ven_id
            and site.ven_id not in self._enrolled
            and site.ven_id not in self.new_vens
        ):
            self.new_vens[site.ven_id] = line.ven
            self._holders[bare(line.ven.fingerprint or "")[-20:]] = site.ven_id
            adds.append("VEN")
        if site.id not in self._sites:
            self._note_site(site)
            self._new_sites.append(site)
            adds.append("site")
        if line.resource and line.resource.id not in self._resource_ids:
            self._resource_ids.add(line.resource.id)
            self._new_resources.append(Resource(**dict(line.resource)))
            adds.append("resource")
        if contract and not self._overlapping(line):
            if needs_entry_test(contract) and isinstance(test, str):
                warning = (
                    f"No contract yet: {test}. Upload this file again once that is mended, or waive the test"
                )
            else:
                self._contracts[site.id].append(contract)
                self._new_contracts.append(
                    (contract, site.customer_id, None if isinstance(test, str) else test)
                )
                adds.append("contract")
        text = ". ".join(filter(None, [f"New: {', '.join(adds)}" * bool(adds), warning]))
        return Outcome(
            "warning" if warning else "ready" if adds else "unchanged", text or "Nothing is new", adds
        )

    def _note_site(self, site: Site) -> None:
        self._sites[site.id] = site
        self._by_ven[site.ven_id].append(site)

    def _overlapping(self, line: PortfolioLine) -> list[NewContract]:
        new = line.contract
        return [
            c for c in self._contracts[line.site.id] if new and max(c.start, new.start) < min(c.end, new.end)
        ]


def _differences(new: object, old: object, names: set[str] | frozenset[str]) -> str:
    return " and ".join(name for name in sorted(names) if getattr(new, name) != getattr(old, name))
