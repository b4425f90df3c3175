"""The certs package."""
