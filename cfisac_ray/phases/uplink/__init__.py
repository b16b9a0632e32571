"""The phases in which the users send: power control, and then the blocks of a scheme."""
