"""One module for each way of buying a reduction."""
