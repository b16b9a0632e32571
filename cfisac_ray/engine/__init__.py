"""Runs nodes over links in virtual time. It knows nothing of precoders, echoes or Ray."""
