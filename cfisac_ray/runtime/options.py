"""Where a study runs. None of it changes a result."""

import logging
import sys
from dataclasses import dataclass
from importlib.util import find_spec

from cfisac_ray.errors import InputError


def is_ray_installed() -> bool:
    return sys.modules.get("ray") is not None or find_spec("ray") is not None


def default_backend() -> str:
    """Ray has no wheel for some machines, and the package installs without it there."""
    if is_ray_installed():
        return "ray"
    logging.getLogger("cfisac_ray").warning(
        "Ray is not installed, so the inline back end runs all nodes in this process. The results "
        "are the same."
    )
    return "inline"


@dataclass(frozen=True)
class RuntimeOptions:
    backend: str = "ray"
    address: str | None = None
    max_actors: int | None = None
    groups: int | None = None
    wait_for_nodes: int | None = None
    #: Each group is one actor, and by default there is one for each core. Inline, it has no effect.
    packed: bool = False
    #: Runs inline, whatever the back end, and lets a plug-in's first exception through.
    debug: bool = False

    def __post_init__(self) -> None:
        if self.backend not in ("ray", "inline"):
            raise InputError(f"backend: must be 'ray' or 'inline' (got {self.backend!r})")
        for flag, given in (("--address", self.address), ("--wait-for-nodes", self.wait_for_nodes)):
            if given is not None and self.backend == "inline":
                why = "" if is_ray_installed() else ", and Ray cannot be imported"
                raise InputError(f"{flag}: the inline back end joins no cluster{why}")
        counts = {
            "--groups": self.groups,
            "--max-actors": self.max_actors,
            "--wait-for-nodes": self.wait_for_nodes,
        }
        for flag, value in counts.items():
            if value is not None and not (isinstance(value, int) and value >= 1):
                raise InputError(f"{flag}: must be a whole number, at least 1 (got {value!r})")
        if self.max_actors is not None and self.max_actors < (self.groups or 1):
            raise InputError("--groups: each group needs at least one of --max-actors")

    @property
    def is_packed(self) -> bool:
        """On request, or with too few actors to keep the CS apart from its APs."""
        has_too_few = self.max_actors is not None and self.max_actors < 2 * (self.groups or 1)
        return self.packed or has_too_few
