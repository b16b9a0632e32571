"""The scenario: each layer's settings, the protocols, and the sweep."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, field_validator

from cfisac_ray.channel_files.settings import FileChannel
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.plugins.actor_classes import plain_class
from cfisac_ray.plugins.channel import PluginChannel
from cfisac_ray.radio.book import BookChannel
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.settings import MAX_REALIZATIONS, NetworkSettings
from cfisac_ray.radio.umi import UmiChannel
from cfisac_ray.scenario.report_settings import ReportSettings
from cfisac_ray.settings import Settings

DEFAULT_DROPS = 100
CHANNEL_MODELS: dict[str, type[BaseModel]] = {
    "paper": PaperChannel,
    "umi": UmiChannel,
    "book": BookChannel,
    "file": FileChannel,
    "plug-in": PluginChannel,
}


def _channel_model(channel: Any) -> str | None:
    if isinstance(channel, Mapping):
        model = channel.get("model", "file" if "path" in channel else "paper")
    else:
        model = getattr(channel, "model", None)
    if callable(model) or (isinstance(model, str) and ":" in model):
        return "plug-in"
    return model.strip().lower() if isinstance(model, str) else None


Channel = Annotated[
    Annotated[PaperChannel, Tag("paper")]
    | Annotated[UmiChannel, Tag("umi")]
    | Annotated[BookChannel, Tag("book")]
    | Annotated[FileChannel, Tag("file")]
    | Annotated[PluginChannel, Tag("plug-in")],
    Discriminator(
        _channel_model,
        custom_error_type="channel_model",
        custom_error_message=(
            'model must be "paper", "umi", "book", "file" or "my_file.py:function"'
        ),
    ),
]


class ProtocolEntry(BaseModel):
    """One `[[protocols]]` table. Its other keys are the protocol's own parameters."""

    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)

    name: Any
    label: str | None = None
    access_points: dict[int, Any] = Field(default_factory=dict)


class Scenario(Settings):
    """A study. The keys are those of a scenario file; docs/scenarios.md lists them."""

    description: str = ""
    seed: int = Field(1, ge=0, lt=2**63)
    drops: int | None = Field(None, ge=1, le=10_000_000, description="100, or all of a file")
    realizations: int = Field(1, ge=1, le=MAX_REALIZATIONS)
    max_rounds: int = Field(1000, ge=1, le=100_000)
    time_limit_s: float = Field(60.0, ge=0.01, le=1e6, description="for one step of a plug-in")
    sample_drops: int = Field(3, ge=0, le=1000, description="drops that are recorded in detail")
    batch_drops: int | None = Field(None, ge=1, le=10_000, description="drops per call and shard")
    save_precoders: bool = False
    network: NetworkSettings = Field(default_factory=NetworkSettings)
    channel: Channel = Field(default_factory=PaperChannel)
    fronthaul: FronthaulSettings = Field(default_factory=FronthaulSettings)
    protocols: list[ProtocolEntry] = Field(min_length=1)
    scores: list[Any] = Field(default_factory=list)
    sweep: dict[str, Any] | list[dict[str, Any]] = Field(default_factory=dict)
    report: ReportSettings = Field(default_factory=ReportSettings)

    @field_validator("protocols", mode="before")
    @classmethod
    def _names_as_tables(cls, protocols: Any) -> Any:
        return as_tables(protocols)

    @field_validator("channel", mode="before")
    @classmethod
    def _a_path_means_a_file(cls, channel: Any) -> Any:
        if isinstance(channel, Mapping) and "path" in channel:
            return {"model": "file", **channel}
        return channel


def as_tables(protocols: Any) -> Any:
    """A bare name or class stands for a table with only that name."""
    if not isinstance(protocols, list | tuple):
        return protocols
    entries = map(plain_class, protocols)
    return [{"name": each} if isinstance(each, str | type) else each for each in entries]
