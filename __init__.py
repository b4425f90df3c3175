"""Negawatt: demand response from the bid to the device to the payment, over OpenADR 2.0b."""

__version__ = "0.2.0"
