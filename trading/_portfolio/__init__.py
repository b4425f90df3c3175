"""Customers, sites, resources and contracts."""
