"""The logger of sites and drivers."""

import logging

log = logging.getLogger("negawatt.devices")
