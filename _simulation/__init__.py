"""Made-up sites and VENs, for the demo and for load tests."""
