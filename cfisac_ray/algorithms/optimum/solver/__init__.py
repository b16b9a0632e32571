"""The best precoders for the whole network, and certified bounds on what any precoder can score.

`modes.solve` and `certificate` are the entry points. docs/notes/bound.md has the derivation.
"""
