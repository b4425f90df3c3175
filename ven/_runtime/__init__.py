"""Calls the user's handlers, samples meters and keeps the state file."""
