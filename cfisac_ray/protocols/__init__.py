"""The built-in protocols, written against the public node API alone."""
