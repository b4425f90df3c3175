"""What a battery would have saved."""
