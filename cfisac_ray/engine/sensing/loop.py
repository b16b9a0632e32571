"""The loop over the runs of a sensing job, on every back end. It runs where the CS does."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from cfisac_ray.engine.hangs import Hangs
from cfisac_ray.engine.sensing.exchange import Exchange, Links
from cfisac_ray.engine.sensing.job import Precoders, SensingJob, SensingTranscript
from cfisac_ray.engine.sensing.runner import AccessPointRunner, Due, Report, ServerRunner
from cfisac_ray.slicing import in_slices

#: Has the APs take some steps of the runs that are under way, wherever they are.
TakeSteps = Callable[[Sequence[int], Sequence[Due]], list[Report]]


def sense_here(job: SensingJob, precoders: Precoders) -> SensingTranscript:
    """With every node in this process. One run at a time keeps its filters in the CPU's cache."""
    links = Links(job)
    aps = AccessPointRunner(job, links.table, links.table.topology.all_aps, precoders)
    transcript = run_sensing(job, links, aps.steps, together=1)
    transcript.add(aps.observed())
    return transcript


def run_sensing(
    job: SensingJob, links: Links, take_steps: TakeSteps, together: int
) -> SensingTranscript:
    """So many drops advance in step, so that one call to the APs carries a wave of them all."""
    runner, hangs, transcript = ServerRunner(job, links.table), Hangs(), SensingTranscript()
    for lane in _lanes(job, together):
        refusals = {number: hangs.refusal(job.key(number).drop) for number in lane}
        transcript.verdicts |= {number: each for number, each in refusals.items() if each}
        lane = [number for number in lane if not refusals[number]]
        with runner.watchdog:
            exchanges = [Exchange(job, number, links, runner) for number in lane]
        while waves := [(each, due) for each in exchanges if (due := each.due)]:
            reports = iter(take_steps(lane, [step for _, due in waves for step in due]))
            with runner.watchdog:
                for exchange, due in waves:
                    exchange.advance([next(reports) for _ in due])
        for exchange in exchanges:
            if verdict := exchange.verdict:
                transcript.verdicts[exchange.number] = verdict
                hangs.drops.update([exchange.drop] * verdict.has_hung)
            if exchange.interruption is None:
                transcript.sensed[exchange.number] = exchange.sensed()
            exchange.close()
    transcript.kinds = links.table.kind_names()
    transcript.add(runner.observed())
    return transcript


def _lanes(job: SensingJob, together: int) -> Iterator[list[int]]:
    """A drop's realizations come one after another, so that a hang ends it alike everywhere."""
    ordered = sorted(job.runs, key=lambda number: (job.runs[number].realization, number))
    for _, of_realization in groupby(ordered, lambda number: job.runs[number].realization):
        yield from in_slices(list(of_realization), together)
