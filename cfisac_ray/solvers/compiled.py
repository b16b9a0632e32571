"""Compiled kernels, cached on disk."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call. Numba's cache notices edits to the kernel's own file only."""
    return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
