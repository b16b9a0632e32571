"""JointOpt's messages, in the units of `units.py`."""

from cfisac_ray.arrays import Real
from cfisac_ray.nodes import Message


class Opening(Message):
    interference: Real  # (K,): ψ_au of the starting precoder


class OpeningWithGains(Opening):
    """Gains travel as amplitudes, whose range suits the narrow number formats."""

    channel_norms: Real  # (K,): ‖h_au‖; empty with equal shares
    echo_amplitudes: Real  # (Q,): ζ_aq; empty with equal target weights


class Report(Message):
    proposal: float  # γ_a + ν_a
    interference: Real  # (K,): ψ_au


class Consensus(Message):
    target: float  # γ
    interference: Real  # (K,): ψ_u


class ConsensusWithGains(Consensus):
    channel_norms: Real  # the root mean square of the APs' values
    echo_amplitudes: Real  # likewise


class Repeat(Message):
    """Asks for an opening that was lost."""


class Stop(Message):
    pass
