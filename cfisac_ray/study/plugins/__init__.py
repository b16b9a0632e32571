"""Finds users' code, digests it, and ships it to other processes."""
