"""The protocols. Each gives points (single values), from which meters, batteries and loads are put together."""
