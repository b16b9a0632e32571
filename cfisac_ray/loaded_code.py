"""Tells whether this process has just loaded code, which is no part of a node's compute time."""

import sys

#: Loading a solver takes longer than this, so a quicker step needs no look.
LEAST_LOAD_S = 1e-3

_kernels = 0
_last_seen = (0, 0)


def note_kernel() -> None:
    global _kernels
    _kernels += 1


def has_loaded() -> bool:
    """Whether a module was imported, or a kernel compiled or read, since the last call."""
    global _last_seen
    before, _last_seen = _last_seen, (len(sys.modules), _kernels)
    return _last_seen != before
