"""From measured delivery to issued statements."""
