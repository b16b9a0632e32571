"""Caps on what a drop may leave in memory, where that shows only as it runs.

Each concerns one drop or one run, so no result depends on the batch.
"""

from cfisac_ray.nodes import Network
from cfisac_ray.statuses import Verdict

#: Of one drop, with all its realizations; a message counts once on each link.
MAX_MESSAGES = 8_000_000

#: Of one sampled run, the first messages are kept with their values, up to both of these.
SAMPLED_MESSAGES, SAMPLED_SCALARS = 5_000, 5_000_000
#: Of one sampled run, the precoders after the first rounds are scored, up to both of these.
SNAPSHOT_ROUNDS, SNAPSHOT_ENTRIES = 200, 30_000_000
#: A sampled run's last precoders are stored only if they have no more entries than this.
SAMPLED_PRECODER_ENTRIES = 2_000_000


def too_many_messages() -> Verdict:
    cause = f"this drop's messages passed the limit of {MAX_MESSAGES:,}"
    return Verdict("failed", f"{cause}; lower max_rounds, realizations or the number of APs")


def snapshot_rounds(network: Network) -> int:
    entries = network.aps * network.antennas * (network.users + network.targets)
    return min(SNAPSHOT_ROUNDS, SNAPSHOT_ENTRIES // entries)
