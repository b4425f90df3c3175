"""VENs, events, answers and readings, whatever the wire format. Nothing here does I/O."""
