"""The tables of payouts."""

import sqlalchemy as sa

from .._model._payouts import Payout, PayoutBatch
from ._tables import Records, metadata

batches = Records("payout_batches", PayoutBatch, "payout batch", status=sa.Text)
payouts = Records("payouts", Payout, "payout", batch_id=sa.Text, customer_id=sa.Text)

# Its key keeps a statement from being in two batches. Cancelling a batch removes its rows.
batched = sa.Table(
    "trading_batched_statements",
    metadata,
    sa.Column("statement_id", sa.Text, primary_key=True),
    sa.Column("batch_id", sa.Text, nullable=False, index=True),
)
