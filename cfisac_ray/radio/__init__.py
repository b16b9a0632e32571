"""Geometry, channel models, beams and scores."""
