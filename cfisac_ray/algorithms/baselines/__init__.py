"""The usual baselines: maximum ratio, and local and central regularised beams."""
