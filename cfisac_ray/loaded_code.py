"""Tells whether this process has just loaded code, which is no part of a node's compute time."""

import sys

#: Loading a solver takes longer than this, so a quicker step needs no look.
LEAST_LOAD_S = 1e-3

_modules_seen = 0


def note_kernel() -> None:
    global _modules_seen
    _modules_seen = 0


def has_loaded() -> bool:
    """Whether a module was imported, or a kernel compiled or read, since the last call."""
    global _modules_seen
    before, _modules_seen = _modules_seen, len(sys.modules)
    return _modules_seen != before
