"""The overview: how much can be shed, what needs an operator, and what the season has earned."""
