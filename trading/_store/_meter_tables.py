"""The tables of metering, beside `meter_days` in `_tables`."""

import sqlalchemy as sa

from .._model._meter_data import MeterFileImport, MeterFlag
from ._tables import Instant, Records, metadata

INTAKE_SHARDS = 16  # the migration made a cursor for each

_T = sa.Text
meter_imports = Records("meter_imports", MeterFileImport, "meter import", site_id=_T, status=_T)
meter_flags = Records("meter_flags", MeterFlag, "meter flag", site_id=_T, customer_id=_T, status=_T)

meter_states = sa.Table(
    "trading_meter_states",
    metadata,
    sa.Column("site_id", sa.Text, primary_key=True),
    sa.Column("reported_until", sa.Integer, nullable=False),
    sa.Column("rewrites", sa.BigInteger, nullable=False),
    sa.Column("needs_backfill", sa.Boolean, nullable=False),
)
# How far the VTN's readings have been taken in, for each shard of the VENs.
intake_cursors = sa.Table(
    "trading_intake_cursors",
    metadata,
    sa.Column("shard", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("sequence", sa.BigInteger, nullable=False),
    sa.Column("worked_at", Instant),
    sa.Column("caught_up_at", Instant),
)
# What intake has found, outside the global lock, that must still be flagged, audited or settled under it.
intake_findings = sa.Table(
    "trading_intake_findings",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("found_at", Instant, nullable=False),
    sa.Column("document", sa.Text, nullable=False),
)
