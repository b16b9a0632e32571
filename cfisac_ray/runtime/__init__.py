"""Where a study runs: in this process, or on Ray."""
