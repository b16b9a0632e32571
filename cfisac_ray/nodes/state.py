"""What the engine keeps on a node for one run, under one name that no plug-in would pick."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

STATE_ATTRIBUTE = "_cfisac_run_state"

#: The arguments of `seeding.generator`.
RngKey = tuple[int, int, str, int, int]


@dataclass(slots=True, eq=False)
class RunState:
    rng_key: RngKey
    recorded: list[tuple[str, float]] | None = None  # since the last step, if the run is sampled
    stack: int | None = None  # the length of its arrays' first axis, if it takes stacks
    results: dict[str, Any] | None = None  # that it gave in its current step
    rngs: Any = None  # made on first use
    resume: Callable[[Any], Any] | None = None  # the `send` of the node's script, if it has one
    has_returned: bool = False  # of that script
    has_received: bool = False  # any message
    now_s: float | None = None  # when its current step began; None under round timing
    timer_tags: dict[int, Any] = field(default_factory=dict)  # of the timers that are set
    # The rest is of a server.
    status: tuple[str, str] | None = None  # with its reason
    is_finished: bool = False  # then it is called no more in this exchange
    declaration: Any = None  # what it has decided in this exchange


def state_of(node: object) -> RunState:
    """A node that was made by hand, as in a user's own test, has a state that records nothing."""
    try:
        return node.__dict__[STATE_ATTRIBUTE]
    except KeyError:
        return node.__dict__.setdefault(STATE_ATTRIBUTE, RunState((0, 0, "node", 0, 0)))
