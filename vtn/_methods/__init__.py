"""The methods of `Vtn` with which its user manages VENs, events and reports."""
