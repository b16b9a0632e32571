"""The back end that runs every node in this process, through the same loop and codec as Ray."""

import os
import socket
from collections.abc import Iterable, Iterator
from typing import Any

from cfisac_ray.engine.host import Host
from cfisac_ray.engine.job import ApInputs, Job, Outcome
from cfisac_ray.engine.loop import run_batch, watchdog_for
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.fronthaul.topology import CS, node_name


class InlineBackend:
    def run(self, work: Iterable[tuple[Any, Job, ApInputs]]) -> Iterator[tuple[Any, Outcome]]:
        here = (0, 0, socket.gethostname(), os.getpid(), "")
        for tag, job, deal in work:
            codec, watchdog = Codec(), watchdog_for(job, may_exit=False)
            host = Host(job, deal, codec, watchdog)
            transcript = run_batch(job, host.call, codec, watchdog)
            places = [(node_name(node), *here) for node in range(CS, job.network.aps)]
            yield tag, Outcome(transcript, [host.harvest()], places)
