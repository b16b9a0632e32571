"""The round loop of every back end. The drops of a batch advance in step, so that one call to
the APs carries a wave of all of them."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from cfisac_ray.engine.host import Reply, Step
from cfisac_ray.engine.job import Job, Transcript, Verdict
from cfisac_ray.engine.round_scheduler import RoundScheduler
from cfisac_ray.engine.server_seat import ServerSeat
from cfisac_ray.engine.watchdog import Watchdog
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.fronthaul.meter import ROW_LENGTH, message_log
from cfisac_ray.fronthaul.transport import LinkTable, Transport
from cfisac_ray.nodes.base import handles_missed_messages

#: Of one sampled run, the values of at most this many messages are kept.
SAMPLED_MESSAGES = 5_000

CallAps = Callable[[int, list[Step]], list[Reply]]


def watchdog_for(job: Job, may_exit: bool) -> Watchdog:
    """Built-in protocols have no time limit: they end by their own caps, and may be compiling."""
    return Watchdog(None if job.program.is_built_in else job.time_limit_s, may_exit)


def run_batch(job: Job, call_aps: CallAps, codec: Codec, watchdog: Watchdog) -> Transcript:
    started = perf_counter()
    program, aps = job.program, job.network.aps
    fabric = LinkTable(job.fronthaul, aps, codec)
    wants_timeouts = [handles_missed_messages(program.access_point_class(ap)) for ap in range(aps)]
    parameters = program.parameter_source()
    servers = [
        ServerSeat(job, drop, parameters(), fabric, watchdog) if program.server else None
        for drop in job.drops
    ]
    by_realization, times_by_round = [], {}
    for realization in range(job.realizations):
        with watchdog:
            exchanges = [
                RoundScheduler(job, slot, realization, fabric, server, wants_timeouts)
                for slot, server in enumerate(servers)
            ]
        _run_to_the_end(exchanges, realization, call_aps, watchdog)
        for drop, exchange in zip(job.drops, exchanges, strict=True):
            if exchange.times_by_round:
                times_by_round[drop] = exchange.times_by_round
        by_realization.append([(each.verdict, each.time_s, each.carrier) for each in exchanges])

    runs = [run for of_drop in zip(*by_realization, strict=True) for run in of_drop]
    verdicts, times, carriers = zip(*runs, strict=True)
    log = message_log(np.frombuffer(b"".join(carrier.log for carrier in carriers)))
    transcript = Transcript(list(verdicts), np.array(times), log, fabric.kind_names())
    _keep_sampled_values(transcript, carriers, codec)
    transcript.traces = [point for server in servers if server for point in server.traces]
    transcript.times_by_round = times_by_round
    transcript.gave_up = watchdog.gave_up
    transcript.wall_s = perf_counter() - started
    return transcript


def abandoned_batch(job: Job, reason: str) -> Transcript:
    verdicts = [Verdict("failed", reason)] * job.runs
    return Transcript(verdicts, np.zeros(job.runs), message_log(np.empty(0)), [], gave_up=True)


def _run_to_the_end(
    exchanges: list[RoundScheduler], realization: int, call_aps: CallAps, watchdog: Watchdog
) -> None:
    while waves := [(each, steps) for each in exchanges if (steps := each.steps())]:
        replies = call_aps(realization, [step for _, steps in waves for step in steps])
        taken = 0
        with watchdog:
            for exchange, steps in waves:
                exchange.advance(replies[taken : taken + len(steps)])
                taken += len(steps)
        exchanges = [exchange for exchange, _ in waves]


def _keep_sampled_values(
    transcript: Transcript, carriers: tuple[Transport, ...], codec: Codec
) -> None:
    first_row = 0
    for carrier in carriers:
        for row, packet in enumerate((carrier.packets or [])[:SAMPLED_MESSAGES], first_row):
            transcript.values[row] = vars(codec.decode(packet))
        first_row += len(carrier.log) // ROW_LENGTH
