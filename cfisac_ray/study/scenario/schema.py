"""The scenario: each layer's settings, the protocols, and the sweep."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, field_validator

from cfisac_ray.files.function import PluginChannel
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.phases.energy import EnergySettings
from cfisac_ray.phases.selection_settings import SelectionSettings
from cfisac_ray.phases.uplink.settings import UplinkSettings
from cfisac_ray.radio.book import BookChannel
from cfisac_ray.radio.paper import PaperChannel
from cfisac_ray.radio.sensing.settings import SensingSettings
from cfisac_ray.radio.settings import MAX_REALIZATIONS, NetworkSettings
from cfisac_ray.radio.umi import UmiChannel
from cfisac_ray.settings import Settings
from cfisac_ray.study.plugins.actor_classes import plain_class
from cfisac_ray.study.scenario.report_settings import ReportSettings
from cfisac_ray.study.scenario.time_settings import TimeSettings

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
    """A study, with the keys of a scenario file. They are checked when it is made."""

    description: str = Field("", description="one line about the study, which the report shows")
    seed: int = Field(
        1,
        ge=0,
        lt=2**63,
        description="the seed of all random draws",
    )
    drops: int | None = Field(
        None,
        ge=1,
        le=10_000_000,
        description="the number of random placements; by default 100, or all those of a channel "
        "file",
    )
    realizations: int = Field(
        1,
        ge=1,
        le=MAX_REALIZATIONS,
        description="the draws of the small-scale fading in each drop; by default 100 with an "
        "uplink",
    )
    max_rounds: int = Field(
        1000,
        ge=1,
        le=100_000,
        description="a run that is still sending after this many rounds is `not_converged`",
    )
    time_limit_s: float = Field(
        60.0, ge=0.01, le=1e6, description="the longest that one call of a plug-in's code may take"
    )
    sample_drops: int = Field(
        3,
        ge=0,
        le=1000,
        description="how many drops are recorded in detail; by default 1 above 50,000 channel "
        "entries a drop",
    )
    batch_drops: int | None = Field(
        None,
        ge=1,
        le=10_000,
        description="how many drops are run and saved together, which changes no result; by "
        "default up to 1,000",
    )
    save_precoders: bool = Field(
        False, description="whether every precoder is written to the result folder"
    )
    network: NetworkSettings = Field(
        default_factory=NetworkSettings,
        description="the sizes of the network, its clusters and its power rule",
    )
    channel: Channel = Field(
        default_factory=PaperChannel,
        description="the channel model, chosen by `model`; by default the paper's",
    )
    fronthaul: FronthaulSettings = Field(
        default_factory=FronthaulSettings, description="the links; by default a lossless star"
    )
    time: TimeSettings = Field(
        default_factory=TimeSettings,
        description="slots; by default realizations are independent, and no run is cut off",
    )
    sensing: SensingSettings | None = Field(
        None,
        description="a scheme that detects and locates the targets from their echoes, after each "
        "protocol; by default sensing is only scored by formula",
    )
    selection: SelectionSettings | None = Field(
        None,
        description="a selector that decides, in each drop, which APs transmit, listen or sleep, "
        "and who is served; by default the roles follow `network.receive_aps`",
    )
    energy: EnergySettings = Field(
        default_factory=EnergySettings, description="what the network draws, for `power_w`"
    )
    uplink: UplinkSettings | None = Field(
        None, description="the users' powers, for the uplink schemes among the protocols"
    )
    protocols: list[ProtocolEntry] = Field(
        min_length=1,
        description="the protocols to run, each a name or a table",
    )
    scores: list[Any] = Field(
        default_factory=list,
        description="score plug-ins, each a function or a table",
    )
    sweep: dict[str, Any] | list[dict[str, Any]] = Field(
        default_factory=dict, description="lists of values by dotted key, or a list of such tables"
    )
    report: ReportSettings = Field(
        default_factory=ReportSettings, description="further figures for the report"
    )

    @property
    def selects(self) -> bool:
        return self.selection is not None and self.selection.selector is not None

    @property
    def is_cut(self) -> bool:
        """Whether its drops are drawn for all APs, and then cut down to their roles."""
        listeners = self.network.receive_aps
        is_supplied = isinstance(self.channel, FileChannel | PluginChannel)
        return self.selects or listeners == "all" or (is_supplied and isinstance(listeners, tuple))

    @property
    def drawn_network(self) -> NetworkSettings:
        network = self.network
        return network.model_copy(update={"receive_aps": "all"}) if self.is_cut else network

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
