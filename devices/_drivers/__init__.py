"""The protocols. Each gives points (single values), of which meters, batteries and loads are made."""
