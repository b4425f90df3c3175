"""Records, settings and arithmetic. Nothing here does I/O."""
