"""What lets several processes share one database."""
