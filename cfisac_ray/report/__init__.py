"""Figures and HTML, from result files alone."""
