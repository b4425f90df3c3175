"""The rows on a PostgreSQL that is 2 ms away, and the fleet of a million VENs."""
