"""From a scenario to scored runs: validation, sweeps, scoring and resuming."""
