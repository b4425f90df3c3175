"""The suite for OpenADR 3.0 and 3.1. It shares no logic with what it judges."""
