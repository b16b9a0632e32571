"""What the Ray side is told of a study. Users' code is in it only as bytes, for actors to open."""

from typing import NamedTuple

from cfisac_ray.engine.parameter_files import File
from cfisac_ray.runtime.options import RuntimeOptions
from cfisac_ray.runtime.ray.placement import Needs
from cfisac_ray.study.plugins.folder import PluginFolder

RAY_IS_GONE = (
    "Ray has stopped: one of its own processes died or was killed. What was finished is kept, and "
    "the same command resumes the study"
)


class Setup(NamedTuple):
    """What an actor needs before it can unpickle a unit or a job."""

    plugin_folders: list[PluginFolder]
    files: dict[File, bytes]  # those that parameters name
    home: str | None  # the user's own, which a Ray that we started was not given
    variables: dict[str, str]  # nor these, which a plug-in may read, such as RAY_TRACER_SCENE
    import_paths: list[str]
    source_digest: str  # of the driver's cfisac-ray


class Request(NamedTuple):
    options: RuntimeOptions
    needs: Needs
    units: int
    setup: Setup


class PickledUnit(NamedTuple):
    data: bytes
    drops: range
    variants: tuple[int, ...]  # those of the unit's that are still wanted
    with_plugins: frozenset[int]  # the variants that run users' code, in their nodes or scores
    time_limit_s: float
    is_bare_job: bool = False  # then `data` is a job with its inputs, and the answer its outcome
