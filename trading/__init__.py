"""The trading package."""
