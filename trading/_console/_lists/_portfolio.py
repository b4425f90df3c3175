"""The lists of customers, sites, resources and contracts, and of their meter data."""

from typing import get_args

import sqlalchemy as sa

from ..._model._meter_data import FlagStatus
from ..._model._slots import SLOT_SECONDS
from ..._store import _tables as db
from ..._store._meter_tables import meter_flags, meter_imports, meter_states
from ._spec import TODAY, Column, ListSpec, field, named, number_field

_sites, _contracts = db.sites.c, db.contracts.c
_in_force = sa.and_(_contracts.start <= TODAY, _contracts.end > TODAY)
_of_the_customer = _sites.customer_id == db.customers.c.id

CUSTOMERS = ListSpec(
    "customers",
    [
        Column("Customer", field(db.customers, "name"), id=db.customers.c.id, link="/customers/{}"),
        Column("Sites", sa.select(sa.func.count()).where(_of_the_customer).scalar_subquery(), "number"),
        Column(
            "Can shed, kW",
            sa.select(sa.func.sum(number_field(db.sites, "capacity_kw")))
            .where(_of_the_customer)
            .scalar_subquery(),
            "number",
        ),
        Column("E-mail", field(db.customers, "email"), "long"),
    ],
    key=db.customers.c.seq,
    search_hint="Name, ID or e-mail",
)

SITES = ListSpec(
    "sites",
    [
        Column("Site", field(db.sites, "name"), id=_sites.id, link="/sites/{}"),
        Column(
            "Status",
            sa.case(
                (_sites.id.in_(sa.select(_contracts.site_id).where(_in_force)), "contracted"),
                else_="no contract",
            ),
            "status",
        ),
        named("Customer", db.customers, _sites.customer_id, link="/customers/{}", is_for_staff=True),
        Column("VEN", _sites.ven_id, link="/vens/{}", is_link_for_staff=True),
        Column("Can shed, kW", number_field(db.sites, "capacity_kw"), "number"),
        Column(
            "Last reading",
            sa.type_coerce(
                sa.select(
                    sa.cast(sa.func.nullif(meter_states.c.reported_until, 0), sa.BigInteger)
                    * (SLOT_SECONDS * 10**6)
                )
                .where(meter_states.c.site_id == _sites.id)
                .scalar_subquery(),
                db.Instant,
            ),
            "ago",
        ),
    ],
    key=_sites.seq,
    visible=lambda customer_id: _sites.customer_id == customer_id,
    statuses=("contracted", "no contract"),
    filters={"customer_id": _sites.customer_id, "ven_id": _sites.ven_id},
    search_hint="Site, customer or VEN",
)

_of_the_resource = sa.and_(_contracts.resource_id == db.resources.c.id, _in_force)
RESOURCES = ListSpec(
    "resources",
    [
        Column("Resource", field(db.resources, "name"), id=db.resources.c.id, link="/resources/{}"),
        Column("Sites today", sa.select(sa.func.count()).where(_of_the_resource).scalar_subquery(), "number"),
        Column(
            "Contracted, kW",
            sa.select(sa.func.sum(number_field(db.contracts, "capacity_kw")))
            .where(_of_the_resource)
            .scalar_subquery(),
            "number",
        ),
        Column("Registered today, kW", "registered_kw", "number"),
    ],
    key=db.resources.c.seq,
    extras={"document": db.resources.c.document},
)

CONTRACTS = ListSpec(
    "contracts",
    [
        named("Site", db.sites, _contracts.site_id, link="/sites/{}"),
        Column(
            "Status",
            sa.case((_in_force, "running"), (_contracts.end <= TODAY, "over"), else_="upcoming"),
            "status",
        ),
        Column("Role", field(db.contracts, "role")),
        Column("kW", number_field(db.contracts, "capacity_kw"), "number"),
        Column("Share", number_field(db.contracts, "share"), "percent"),
        Column("From", _contracts.start, search=False),
        Column("Until", _contracts.end, search=False),
    ],
    key=_contracts.seq,
    visible=lambda customer_id: _contracts.customer_id == customer_id,
    statuses=("running", "upcoming", "over"),
    search_hint="Site or role",
)

METER_IMPORTS = ListSpec(
    "meter-files",
    [
        Column("Import", meter_imports.c.id, link="/meter-imports/{}", sort=meter_imports.c.seq),
        Column("Status", meter_imports.c.status, "status"),
        named("Site", db.sites, meter_imports.c.site_id, link="/sites/{}"),
        Column("Period", field(meter_imports, "start"), "moment", until=field(meter_imports, "end")),
        Column("kWh", number_field(meter_imports, "total_kwh"), "kwh"),
        Column("Suspect slots", number_field(meter_imports, "slots_suspect"), "number"),
        Column("Imported", field(meter_imports, "imported_at"), "moment"),
        Column("By", field(meter_imports, "imported_by"), search=False),
    ],
    key=meter_imports.c.seq,
    is_newest_first=True,
    statuses=("imported", "withdrawn"),
    filters={"site_id": meter_imports.c.site_id},
    search_hint="Site or import",
)

METER_FLAGS = ListSpec(
    "flags",
    [
        Column("Flag", meter_flags.c.id, link="/meter-flags/{}", sort=meter_flags.c.seq),
        Column("Status", meter_flags.c.status, "status"),
        named("Site", db.sites, meter_flags.c.site_id, link="/sites/{}"),
        Column("Period", field(meter_flags, "start"), "moment", until=field(meter_flags, "end")),
        Column("Why", field(meter_flags, "explanation"), "long"),
        Column("File", field(meter_flags, "import_id"), link="/meter-imports/{}"),
    ],
    key=meter_flags.c.seq,
    is_newest_first=True,
    statuses=get_args(FlagStatus),
    first_status="open",
    filters={"site_id": meter_flags.c.site_id},
    search_hint="Site or reason",
)
