"""The precoders of "Foundations of User-Centric Cell-Free Massive MIMO"."""
