"""The built-in algorithms, each with its messages and its solver, on the node API alone."""
