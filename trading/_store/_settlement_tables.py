"""The tables of settlement, beside the statements and payments in `_tables`."""

import sqlalchemy as sa

from .._model._statements import Dispute, Draft, OrderSettlement, SettledSite
from ._tables import Instant, Records, metadata

_T = sa.Text
drafts = Records(
    "drafts", Draft, "draft", status=_T, kind=_T, subject=_T, month=_T, resource_id=_T, customer_id=_T
)
disputes = Records("disputes", Dispute, "dispute", status=_T, statement_id=_T, customer_id=_T)
settlements = Records("settlements", OrderSettlement, "settled order")
settled_sites = Records("settled_sites", SettledSite, "settled site", order_id=_T, customer_id=_T)

# A row says that a site's data changed in a way that may bear on an order or a market day that has ended.
# With no site, it asks only for the money to be worked out again.
stale_sites = sa.Table(
    "trading_stale_sites",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("subject", sa.Text, nullable=False, index=True),
    sa.Column("site_id", sa.Text),
    sa.Column("start", Instant, nullable=False),
    sa.Column("end", Instant, nullable=False),
    sa.Column("cause", sa.Text, nullable=False),
)
