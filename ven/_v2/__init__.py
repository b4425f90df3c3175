"""The OpenADR 2.0a and 2.0b client."""
