"""What several algorithms use. No algorithm imports another for these."""
