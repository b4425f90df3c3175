"""Known events, targeting and data points. Nothing here does I/O."""
