"""From an order to each site's event, and how well the order is delivered."""
