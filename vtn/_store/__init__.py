"""The VTN's tables and the SQL on them. Each function takes a connection inside a transaction."""
