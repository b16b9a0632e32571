"""Runs a target under atheris: `python tests/fuzz/TARGET.py CORPUS [libFuzzer's flags]`."""

import inspect
import sys
from pathlib import Path

import atheris

LIMITS = ["-timeout=10", "-rss_limit_mb=1024", "-malloc_limit_mb=256", "-max_len=4096"]


def fuzz(target, seeds, modules):
    """The functions in `modules` guide the search. Failing inputs are written beside the corpus."""
    corpus = Path(sys.argv[1])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    for name in modules:
        for function in _functions(sys.modules[name], name):
            atheris.instrument_func(function)
    flags = [*LIMITS, f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], *flags, *sys.argv[1:]], target)
    atheris.Fuzz()


def _functions(owner, module):
    for member in list(vars(owner).values()):
        member = getattr(member, "__wrapped__", member)
        if getattr(member, "__module__", None) == module:
            if inspect.isfunction(member):
                yield member
            elif inspect.isclass(member):
                yield from _functions(member, module)
