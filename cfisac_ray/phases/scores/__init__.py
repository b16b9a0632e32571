"""Every score: the registry, the scorer, certificates and users' own scores."""
