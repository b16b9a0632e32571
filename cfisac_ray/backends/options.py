"""Where a study runs. None of it changes a result."""

from dataclasses import dataclass

from cfisac_ray.errors import InputError


@dataclass(frozen=True)
class RuntimeOptions:
    backend: str = "ray"
    address: str | None = None
    max_actors: int | None = None
    groups: int | None = None

    def __post_init__(self) -> None:
        if self.backend not in ("ray", "inline"):
            raise InputError(f"backend: must be 'ray' or 'inline' (got {self.backend!r})")
        if self.address is not None and self.backend == "inline":
            raise InputError("--address: the inline back end joins no cluster")
        for flag, value in (("--groups", self.groups), ("--max-actors", self.max_actors)):
            if value is not None and not (isinstance(value, int) and value >= 1):
                raise InputError(f"{flag}: must be a whole number, at least 1 (got {value!r})")
        if self.max_actors is not None and self.max_actors < (self.groups or 1):
            raise InputError("--groups: each group needs at least one of --max-actors")

    @property
    def is_packed(self) -> bool:
        """With too few actors to keep the CS apart from its APs, each holds a whole group."""
        return self.max_actors is not None and self.max_actors < 2 * (self.groups or 1)
