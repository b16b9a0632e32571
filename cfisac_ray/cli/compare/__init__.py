"""`cfisac compare`: plug-ins beside the built-in protocols, on fixed tracks."""
