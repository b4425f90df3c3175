"""OpenADR 2.0a and 2.0b. Each service stands beside its rules, which do no I/O and read no clock."""
