"""The VTN's side of the OpenADR rules. Nothing here does I/O or reads a clock."""
