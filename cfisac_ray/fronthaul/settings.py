"""The `[fronthaul]` section."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_serializer, field_validator

from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS
from cfisac_ray.settings import Settings

MAX_MICROSECONDS = 1e9
USUAL_SUBCARRIER_KHZ = 30.0


def _known_format(name: str) -> str:
    if name.strip().lower() not in NUMBER_FORMATS:
        raise ValueError("must be float64, float32, float16, or bfp2 to bfp16")
    return name.strip().lower()


NumberFormat = Annotated[str, AfterValidator(_known_format)]


class LinkSettings(Settings):
    """One full-duplex link. Compute time, deadline and silence concern the AP at its far end."""

    number_format: NumberFormat = Field(
        "float32",
        description="how real numbers travel: `float64`, `float32`, `float16`, or block floating "
        "point from `bfp2` to `bfp16`",
    )
    latency_us: float = Field(
        100.0, ge=0, le=MAX_MICROSECONDS, description="the delay of a link, one way"
    )
    jitter_us: float = Field(
        0.0, ge=0, le=MAX_MICROSECONDS, description="a further delay, uniform from 0 to this"
    )
    rate_mbps: float = Field(
        10_000.0, ge=1e-6, le=1e12, description="the rate of a link, in each direction"
    )
    compute_us: float = Field(
        0.0,
        ge=0,
        le=MAX_MICROSECONDS,
        description="the virtual time that each step of a node takes",
    )
    deadline_us: float | None = Field(
        None, gt=0, le=MAX_MICROSECONDS, description="how long the CS waits for a round's reports"
    )
    loss: float = Field(0.0, ge=0, le=1, description="the probability that a frame is lost")
    retries: int = Field(
        0, ge=0, le=100, description="how often an unacknowledged frame is sent again"
    )
    retry_timeout_us: float | None = Field(
        None,
        ge=0,
        le=MAX_MICROSECONDS,
        description="the wait for an acknowledgement, from the end of a try; by default 2 × "
        "(latency + jitter)",
    )
    silent_from_round: int | None = Field(
        None, ge=1, description="from this round on, the AP sends nothing and hears nothing"
    )
    framing: Literal["ecpri", "none"] = Field(
        "ecpri", description="whether `wire_bytes` includes framing"
    )
    mtu: int = Field(1500, ge=46, le=65_535, description="the largest Ethernet payload, in bytes")


class DataSettings(Settings):
    """The users' data, a steady flow from the CS that shares the links with the messages."""

    split: Literal["bits", "symbols", "samples"] = Field(
        description="whether an AP is sent `bits`, `symbols` or `samples`"
    )
    number_format: NumberFormat = Field("bfp9", description="how the IQ values travel")
    subcarrier_khz: float = Field(
        USUAL_SUBCARRIER_KHZ,
        ge=1,
        le=10_000,
        description="the subcarrier spacing; 14 symbols take 15 ms divided by this",
    )
    reserved_bps_hz: float = Field(
        0.0,
        ge=0,
        le=100,
        description="under `bits`, the rate that links set aside for each stream while a protocol "
        "runs",
    )


class FronthaulSettings(LinkSettings):
    """The settings of every link, and in `links` those that differ on single links."""

    topology: Literal["star", "chain", "switch"] | tuple[str, ...] = Field(
        "star",
        description='`star`, `chain`, `switch`, or a list of links such as `["cs-ap0", "ap0-ap1"]`',
    )
    resource_blocks: int = Field(
        1,
        ge=1,
        le=10_000,
        description="how many blocks are solved side by side and share frames; under "
        "channel.subbands, giving it, even as 1, sets the band's width instead",
    )
    data: DataSettings | None = Field(
        None, description="a table that adds the users' data to the load of each link"
    )
    links: dict[str, LinkSettings] = Field(
        default_factory=dict, description="by link, the keys that differ on that link alone"
    )

    @field_validator("topology", mode="before")
    @classmethod
    def _links_as_text(cls, topology: Any) -> Any:
        if isinstance(topology, str) and topology.strip().lower() in ("star", "chain", "switch"):
            return topology.strip().lower()
        if not isinstance(topology, list | tuple):
            raise ValueError(
                'must be "star", "chain", "switch" or a list such as ["cs-ap0", "ap0-ap1"]'
            )
        return tuple(_link_text(link) for link in topology)

    @field_serializer("links")
    def _only_what_differs(self, links: dict[str, LinkSettings]) -> dict[str, Any]:
        return {name: link.model_dump(exclude_unset=True) for name, link in links.items()}


def _link_text(link: Any) -> str:
    ends = link.split("-") if isinstance(link, str) else link
    if isinstance(ends, list | tuple):
        text = "-".join(f"ap{end}" if type(end) is int else str(end).strip() for end in ends)
        if re.fullmatch(r"(cs|(ap|rx|sw)\d{1,9})-(cs|(ap|rx|sw)\d{1,9})", text.lower()):
            return text.lower()
    raise ValueError(f'{link!r} is not a link; write one as "cs-ap0" or ["ap0", "ap1"]')
