"""Alembic revisions of the trading tables. A released revision never changes."""
