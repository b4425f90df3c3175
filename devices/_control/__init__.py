"""The site's decisions, and the supervision of each device."""
