"""Regenerates the manual's figures, measured tables and reference, and helps MkDocs to build it."""
