"""What nodes gave with `result`: by run for the score plug-ins, and as columns of the runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cfisac_ray.arrays import Real
from cfisac_ray.phases.job import Job
from cfisac_ray.results.column_names import built_in_columns
from cfisac_ray.results.layout import is_taken
from cfisac_ray.statuses import Verdict

#: A larger array reaches the score plug-ins, and has no columns.
MOST_ENTRIES = 64


class Given(NamedTuple):
    drop: int
    realization: int
    giver: str  # a node in a phase
    name: str
    value: Any


class NodeResults:
    def __init__(self, job: Job, given: Iterable[Given]) -> None:
        """Of one node's values under a name, the last counts."""
        self._runs = job.runs
        #: By run, and then by name.
        self.values: dict[int, dict[str, Any]] = defaultdict(dict)
        self.failures: dict[int, Verdict] = {}
        givers: dict[tuple[int, str], str] = {}
        taken = set(built_in_columns("runs"))
        # Sorted, since hosts hand them over in any order.
        for drop, realization, giver, name, value in sorted(given, key=lambda each: each[:4]):
            run, fault = job.drops.index(drop) * job.realizations + realization, None
            if name in taken or is_taken("run", name) or name.endswith("_ci"):
                fault = f"{giver} gave the result {name!r}, which is a built-in column's name"
            elif (first := givers.setdefault((run, name), giver)) != giver:
                fault = f"both {first} and {giver} gave the result {name!r}"
            if fault:
                self.failures.setdefault(run, Verdict("failed", f"drop {drop}: {fault}"))
            else:
                self.values[run][name] = value

    def columns(self) -> dict[str, Real]:
        """Each has a value for every run."""
        columns: dict[str, Real] = defaultdict(lambda: np.full(self._runs, np.nan))
        for run, own in self.values.items():
            for name in sorted(own):
                for column, number in _numbers(name, own[name]):
                    columns[column][run] = number
        return dict(columns)


def _numbers(name: str, value: Any) -> Iterator[tuple[str, float]]:
    for index, number in np.ndenumerate(value if np.size(value) <= MOST_ENTRIES else []):
        column = "_".join([name, *map(str, index)])
        if np.iscomplexobj(value):
            yield from ((f"{column}_real", number.real), (f"{column}_imag", number.imag))
        else:
            yield column, number
