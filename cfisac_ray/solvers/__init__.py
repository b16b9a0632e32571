"""Numerical solvers on plain arrays. Knows no messages."""
