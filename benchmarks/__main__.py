"""python -m benchmarks [--no-record] [NAME]...

Runs the named benchmarks, or all. Each one's figures replace its entry in record.json, from which
`python -m docs_tools benchmarks` fills the manual's tables.
"""

import pkgutil
import sys
from importlib import import_module

import benchmarks
from benchmarks import record
from benchmarks.harness import BENCHMARKS
from cfisac_ray.engine.environment import one_blas_thread

if __name__ == "__main__":
    for module in pkgutil.iter_modules(benchmarks.__path__):
        if module.name != "__main__":
            import_module(f"benchmarks.{module.name}")
    names = [each for each in sys.argv[1:] if each != "--no-record"]
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"no benchmark {min(unknown)!r}; there are {', '.join(BENCHMARKS)}")
    print(record.machine())
    print("Each figure is the median of its repeats, with their range.")
    with one_blas_thread():
        for name in names or BENCHMARKS:
            print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
            figures = record.figures_of(BENCHMARKS[name])
            if "--no-record" not in sys.argv:
                record.store(BENCHMARKS[name], figures)
