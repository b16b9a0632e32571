"""What a second core buys, and how much of the work stays with the driver."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import psutil

from benchmarks.harness import Study, repeated, show, show_ratio, warm_ray
from cfisac_ray.backends.ray.session import connected

DROPS = 16_000


def _demo(drops):
    return {"drops": drops, "protocols": ["splitopt", "jointopt"]}


def _inline_seconds(drops):
    return Study(_demo(drops)).seconds


def two_cores():
    """16,000 demo drops: an actor per node, and packed groups, against inline and a plain pool"""
    _inline_seconds(100)
    with (
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        connected(None, cpus=2),
        warm_ray(_demo(100)) as per_node,
        warm_ray(_demo(100), max_actors=2, groups=2) as packed,
    ):
        list(pool.map(_inline_seconds, [500, 500]))
        inline, pooled, apart, together = repeated(
            lambda: _inline_seconds(DROPS),
            # Each process makes a study of its own, of half the drops.
            lambda: max(pool.map(_inline_seconds, [DROPS // 2] * 2)),
            lambda: Study(_demo(DROPS), per_node).seconds,
            lambda: Study(_demo(DROPS), packed).seconds,
            repeats=3,
        )
    show("inline", inline, "s")
    show("a pool of two processes", pooled, "s")
    show("an actor per node", apart, "s")
    show("packed", together, "s")
    show_ratio("an actor per node over inline", inline, apart, at_least=1.4)
    show_ratio("packed over inline", inline, together, at_least=1.75)
    show_ratio("packed over the pool", pooled, together, at_least=0.9)


def _actor_seconds():
    """The processor time of the actors alone, without that of Ray's own daemons."""
    children = psutil.Process().children(recursive=True)
    actors = [each for each in children if "Actor" in "".join(each.cmdline()[:1])]
    return sum(sum(each.cpu_times()[:2]) for each in actors)


def driver_share():
    """The driver's share of the processor time of 8,000 drops, the merging of the files included"""
    for layout, actors, groups in (("an actor per node", 4, 1), ("packed", 2, 2)):
        with warm_ray({"drops": 100, "protocols": ["mr", "jointopt"]}, actors, groups) as backend:
            for protocol in ("mr", "jointopt"):

                def measure(protocol=protocol, backend=backend):
                    before = _actor_seconds()
                    study = Study({"drops": 8000, "protocols": [protocol]}, backend)
                    return study.driver_seconds, study.driver_seconds + _actor_seconds() - before

                driver, whole = zip(*repeated(measure, repeats=3)[0], strict=True)
                show(f"{protocol}, {layout}: the driver", driver, "µs a drop", 1e6 / 8000)
                show_ratio(f"{protocol}, {layout}: its share", driver, whole, at_most=0.05)
