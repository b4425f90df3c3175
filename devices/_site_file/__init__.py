"""From a TOML file to a `Site`."""
