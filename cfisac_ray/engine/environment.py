"""How every process that runs nodes is set up, so that all back ends give the same bits."""

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from hashlib import sha256
from pathlib import Path

COLLECTION_THRESHOLD = 50_000
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "BLIS", "RAYON")
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in _THREAD_COUNTS} | {
    "VECLIB_MAXIMUM_THREADS": "1"
}


@contextmanager
def variables(values: Mapping[str, str]) -> Iterator[None]:
    """Sets environment variables, and afterwards puts back what was there."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For the libraries that are loaded already, and by the variables for those that come later."""
    from threadpoolctl import threadpool_limits

    with variables(ONE_THREAD), threadpool_limits(1):
        yield


@contextmanager
def rare_collections() -> Iterator[None]:
    """A batch keeps thousands of small objects alive, and at its default pace the cycle collector
    spends a quarter of the run walking them and the loaded libraries."""
    thresholds = gc.get_threshold()
    gc.set_threshold(COLLECTION_THRESHOLD)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@cache
def source_digest() -> str:
    """Tells two copies of this package apart, even under one version number."""
    package, digest = Path(__file__).parents[1], sha256()
    left_out = ("report", "cli", "builtin_scenarios", "examples")  # only a wheel has the last two
    for path in sorted(package.rglob("*.py")):
        if path.relative_to(package).parts[0] not in left_out:
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
