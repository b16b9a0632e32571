"""The `[fronthaul]` section."""

import re
from typing import Any, Literal

from pydantic import Field, field_serializer, field_validator

from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS
from cfisac_ray.settings import Settings

MAX_MICROSECONDS = 1e9


class LinkSettings(Settings):
    """One full-duplex link. Compute time, deadline and silence concern the AP at its far end."""

    number_format: str = Field(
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
        "ecpri", description="whether `wire_bytes` includes eCPRI and Ethernet framing"
    )
    mtu: int = Field(1500, ge=46, le=65_535, description="the largest Ethernet payload, in bytes")

    @field_validator("number_format")
    @classmethod
    def _known_format(cls, name: str) -> str:
        if name.strip().lower() not in NUMBER_FORMATS:
            raise ValueError("must be float64, float32, float16, or bfp2 to bfp16")
        return name.strip().lower()


class FronthaulSettings(LinkSettings):
    """The settings of every link, and in `links` those that differ on single links."""

    topology: Literal["star", "chain"] | tuple[str, ...] = Field(
        "star", description='`star`, `chain`, or a list of links such as `["cs-ap0", "ap0-ap1"]`'
    )
    resource_blocks: int = Field(
        1, ge=1, le=10_000, description="how many blocks are solved side by side and share frames"
    )
    links: dict[str, LinkSettings] = Field(
        default_factory=dict, description="by link, the keys that differ on that link alone"
    )

    @field_validator("topology", mode="before")
    @classmethod
    def _links_as_text(cls, topology: Any) -> Any:
        if isinstance(topology, str) and topology.strip().lower() in ("star", "chain"):
            return topology.strip().lower()
        if not isinstance(topology, list | tuple):
            raise ValueError('must be "star", "chain" or a list such as ["cs-ap0", "ap0-ap1"]')
        return tuple(_link_text(link) for link in topology)

    @field_serializer("links")
    def _only_what_differs(self, links: dict[str, LinkSettings]) -> dict[str, Any]:
        return {name: link.model_dump(exclude_unset=True) for name, link in links.items()}


def _link_text(link: Any) -> str:
    ends = link.split("-") if isinstance(link, str) else link
    if isinstance(ends, list | tuple):
        text = "-".join(f"ap{end}" if type(end) is int else str(end).strip() for end in ends)
        if re.fullmatch(r"(cs|(ap|rx)\d{1,9})-(cs|(ap|rx)\d{1,9})", text.lower()):
            return text.lower()
    raise ValueError(f'{link!r} is not a link; write one as "cs-ap0" or ["ap0", "ap1"]')
