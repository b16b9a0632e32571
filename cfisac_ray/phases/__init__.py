"""What the nodes are asked to do, and how it is scored."""
