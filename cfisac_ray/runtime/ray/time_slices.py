"""Asks Linux to switch less often between the processes of a Ray of our own.

On a laptop, a group has more busy actors than there are cores. Each call also wakes several of
Ray's threads, and by default any of them may interrupt an actor. The actor that runs next then has
to refill the processor's caches. Under the policy SCHED_BATCH a thread that wakes waits its turn,
and recent kernels also let a thread choose how long a turn lasts. Neither needs any privilege, or
changes a process's share of the processor.
"""

import ctypes
import os
import platform
import sys
from contextlib import suppress

#: Longer than an AP actor usually takes over one wave of a fast protocol.
SLICE_NS = 20_000_000
#: Python has no sched_setattr, and nor have most C libraries, so it is called by its number.
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}


class _Attributes(ctypes.Structure):
    """Linux's `struct sched_attr`."""

    _fields_ = (
        ("size", ctypes.c_uint32),
        ("policy", ctypes.c_uint32),
        ("flags", ctypes.c_uint64),
        ("nice", ctypes.c_int32),
        ("priority", ctypes.c_uint32),
        ("runtime_ns", ctypes.c_uint64),
        ("deadline_ns", ctypes.c_uint64),
        ("period_ns", ctypes.c_uint64),
    )


def ask_for_long_slices() -> None:
    """For this thread, and for the threads and processes that it starts from now on.

    The user's niceness stays, and so does a policy that they chose with `chrt`. A refusal costs
    only speed, so it is ignored.
    """
    if sys.platform != "linux" or platform.machine() not in _SCHED_SETATTR:
        return
    with suppress(OSError):  # a sandbox may refuse even to tell the policy or the niceness
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            attributes = _Attributes(
                size=ctypes.sizeof(_Attributes),
                policy=os.SCHED_BATCH,
                nice=os.getpriority(os.PRIO_PROCESS, 0),
                runtime_ns=SLICE_NS,
            )
            this_thread, no_flags = 0, 0
            call = _SCHED_SETATTR[platform.machine()]
            ctypes.CDLL(None).syscall(call, this_thread, ctypes.byref(attributes), no_flags)
