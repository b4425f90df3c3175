"""The OpenADR 3.0 and 3.1 client."""
