"""Showing a site's signals to equipment that it does not drive, and taking that equipment's opt-outs."""
