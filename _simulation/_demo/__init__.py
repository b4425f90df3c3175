"""The demo: an aggregator and six sites through one day."""
