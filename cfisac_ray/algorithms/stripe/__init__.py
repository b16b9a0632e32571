"""A protocol for radio stripes, in which each AP talks to its neighbours alone."""
