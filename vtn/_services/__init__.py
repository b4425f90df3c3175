"""Joins the protocol logic to the store: each function takes one message and returns its reply."""
