"""The ven package."""
