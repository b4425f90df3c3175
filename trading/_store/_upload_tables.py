"""The tables of uploads."""

import sqlalchemy as sa

from .._model._uploads import Upload, UploadRow
from ._tables import Records, metadata

uploads = Records("uploads", Upload, "upload", status=sa.Text)
upload_rows = Records("upload_rows", UploadRow, "row", upload_id=sa.Text, status=sa.Text)

# Part 0 is the file as it came. A history is split into a part for each meter. All go when the upload ends.
upload_parts = sa.Table(
    "trading_upload_parts",
    metadata,
    sa.Column("upload_id", sa.Text, primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
)
