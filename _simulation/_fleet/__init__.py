"""Many light VENs, for load tests."""
