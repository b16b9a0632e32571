"""Runs nodes: events, the round scheduler and node runners. Knows no protocol, and no Ray."""
