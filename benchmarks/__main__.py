"""python -m benchmarks [NAME]..."""

import os
import platform
import sys

from benchmarks import monograph, on_ray, scale, scale_out, solvers
from cfisac_ray.engine.environment import one_blas_thread

BENCHMARKS = {
    each.__name__: each
    for each in (
        solvers.jointopt_inline,
        solvers.stripe_floor,
        solvers.optimum_solvers,
        solvers.error_aware,
        solvers.antennas,
        on_ray.thousand_drops,
        on_ray.one_round,
        on_ray.parallel_solves,
        on_ray.start_up,
        scale_out.two_cores,
        scale_out.driver_share,
        scale.aps,
        scale.thousand_aps,
        scale.drops,
        monograph.book_speed,
        monograph.book_speed_1000,
        monograph.book_memory,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"no benchmark {min(unknown)!r}; there are {', '.join(BENCHMARKS)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print("Each figure is the median of its repeats, with their range.")
    with one_blas_thread():
        for name in sys.argv[1:] or BENCHMARKS:
            print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
            BENCHMARKS[name]()
