"""Tables, transactions and durable jobs."""
