"""The vtn package."""
