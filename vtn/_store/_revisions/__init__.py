"""Alembic revisions of the VTN's own tables. A released revision never changes."""
