"""Runs a plan into a folder: a shard for each protocol and batch that is not there yet."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

from cfisac_ray.engine.environment import one_blas_thread, rare_collections
from cfisac_ray.engine.job import ApInputs, Backend, Job, Outcome
from cfisac_ray.engine.loop import abandoned_batch
from cfisac_ray.results import folder as folders
from cfisac_ray.results.layout import COLUMNS
from cfisac_ray.results.manifest import Manifest
from cfisac_ray.results.merge import merge
from cfisac_ray.results.shards import Columns, Shard, is_whole, write_shard
from cfisac_ray.scenario.plan import Plan
from cfisac_ray.scenario.variant import Variant
from cfisac_ray.study.batch import Batch
from cfisac_ray.study.samples import sample_tables
from cfisac_ray.study.scoring import score
from cfisac_ray.study.traffic import Traffic
from cfisac_ray.study.validation import validate_precoders

#: Told the runs that are done, and the runs in all.
Progress = Callable[[int, int], None]

_GIVEN_UP = "not run, since this protocol hung past time_limit_s or crashed in earlier drops"


def execute(
    plan: Plan,
    manifest: Manifest,
    folder: Path,
    backend: AbstractContextManager[Backend],
    progress: Progress,
) -> None:
    with folders.claimed(folder, manifest), one_blas_thread(), rare_collections():
        shard_path = partial(folders.shard_path, folder, manifest)
        execution = _Execution(plan, shard_path, progress)
        if execution.missing:
            with backend as started:
                for (variant, batch), outcome in started.run(execution.work()):
                    execution.keep(variant, batch, outcome)
        paths = [
            [shard_path(each.index, drops[0]) for drops in each.sweep_point.batches]
            for each in plan.variants
        ]
        merge(folder, manifest, paths)


def job_for(variant: Variant, drops: range) -> Job:
    sweep_point, scenario = variant.sweep_point, variant.sweep_point.scenario
    return Job(
        program=variant.program,
        network=sweep_point.network,
        fronthaul=scenario.fronthaul,
        seed=scenario.seed,
        drops=drops,
        realizations=scenario.realizations,
        sample_drops=sweep_point.sample_drops,
        max_rounds=scenario.max_rounds,
        time_limit_s=scenario.time_limit_s,
        csi_nmse_db=scenario.channel.csi_nmse_db,
    )


class _Execution:
    def __init__(
        self, plan: Plan, shard_path: Callable[[int, int], Path], progress: Progress
    ) -> None:
        self._plan, self._shard_path, self._progress = plan, shard_path, progress
        self._given_up: set[int] = set()
        self._done = self._total = 0
        #: By sweep_point and batch, so that each batch is drawn once for all protocols.
        self.missing: dict[tuple[int, range], list[Variant]] = {}
        for variant in sorted(plan.variants, key=lambda each: each.sweep_point.index):
            sweep_point = variant.sweep_point
            for drops in sweep_point.batches:
                self._total += len(drops) * sweep_point.scenario.realizations
                if is_whole(shard_path(variant.index, drops[0])):
                    self._done += len(drops) * sweep_point.scenario.realizations
                else:
                    self.missing.setdefault((sweep_point.index, drops), []).append(variant)
        progress(self._done, self._total)

    def work(self) -> Iterator[tuple[tuple[Variant, Batch], Job, ApInputs]]:
        for (sweep_point, drops), variants in self.missing.items():
            batch = Batch(self._plan.sweep_points[sweep_point], drops)
            for variant in variants:
                job = job_for(variant, drops)
                if variant.index in self._given_up:
                    self.keep(variant, batch, Outcome(abandoned_batch(job, _GIVEN_UP), [], []))
                else:
                    yield (variant, batch), job, batch.ap_inputs

    def keep(self, variant: Variant, batch: Batch, outcome: Outcome) -> None:
        if outcome.transcript.gave_up or any(each.gave_up for each in outcome.harvests):
            self._given_up.add(variant.index)
        path = self._shard_path(variant.index, batch.indices[0])
        write_shard(path, _shard(self._plan, variant, batch, outcome))
        self._done += len(outcome.transcript.verdicts)
        self._progress(self._done, self._total)


def _shard(plan: Plan, variant: Variant, batch: Batch, outcome: Outcome) -> Shard:
    started, transcript = perf_counter(), outcome.transcript
    shape = batch.channel.shape[:2]
    validated, traffic = validate_precoders(batch, outcome), Traffic(batch, transcript)
    seconds = transcript.fronthaul_time_s.reshape(shape)
    scores, users, targets = score(batch, variant, validated, seconds, plan.scores)
    slot, realization = np.indices(shape).reshape(2, -1)
    verdicts = validated.verdicts
    choices = " ".join(f"{name}={value}" for name, value in variant.choices.items())
    tables: dict[str, Columns] = {
        "runs.csv": {
            "drop": slot + batch.indices[0],
            "realization": realization,
            "status": [verdict.status for verdict in verdicts],
            "reason": [verdict.reason.encode(errors="replace").decode() for verdict in verdicts],
            "tx_aps": np.full(len(slot), batch.sweep_point.network.aps),
            "fronthaul_time_s": transcript.fronthaul_time_s,
            "choices": [choices] * len(slot),
            **traffic.by_run(),
            **scores,
        },
        "links.csv": traffic.by_link(),
        "messages.parquet": traffic.messages(),
        "users.parquet": users,
        "targets.parquet": targets,
        **sample_tables(batch, outcome, validated, traffic),
    }
    if outcome.places:
        places = zip(*outcome.places, strict=True)
        tables["nodes.csv"] = dict(zip(COLUMNS["nodes.csv"], places, strict=True))
    tables["timings.csv"] = {
        "first_drop": [batch.indices[0]],
        "last_drop": [batch.indices[-1]],
        "protocol_s": [transcript.wall_s],
        "scoring_s": [perf_counter() - started],
    }
    tracebacks = (f"{each.reason}\n{each.traceback}" for each in verdicts if each.traceback)
    shard = Shard(tables, next(tracebacks, ""))
    if batch.sweep_point.scenario.save_precoders:
        precoders = np.where(
            validated.is_scored[..., None, None, None], validated.precoders, np.nan
        )
        shard.precoders = precoders[:, 0] if shape[1] == 1 else precoders
    return shard
