"""WMMSE, for the sum rate."""
