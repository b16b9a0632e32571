"""From a scenario to a checked plan: the schema, overrides and sweeps."""
