"""CORDIS-Split and CORDIS-ADMM."""
