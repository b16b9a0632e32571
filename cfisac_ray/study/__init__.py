"""Runs a plan in units of work, and reuses the work that a folder already holds."""
