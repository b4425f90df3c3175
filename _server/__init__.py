"""What `negawatt vtn serve` runs: a VTN, trading and the operator API, in one process or several."""
