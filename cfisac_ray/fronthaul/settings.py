"""The `[fronthaul]` section."""

import re
from typing import Any, Literal

from pydantic import Field, field_serializer, field_validator

from cfisac_ray.fronthaul.number_formats import NUMBER_FORMATS
from cfisac_ray.settings import Settings

MAX_MICROSECONDS = 1e9


class LinkSettings(Settings):
    """One full-duplex link. Compute time, deadline and silence concern the AP at its far end."""

    number_format: str = Field("float32", description="float64, float32, float16, bfp2 … bfp16")
    latency_us: float = Field(100.0, ge=0, le=MAX_MICROSECONDS, description="one way")
    jitter_us: float = Field(0.0, ge=0, le=MAX_MICROSECONDS, description="uniform, from 0 to this")
    rate_mbps: float = Field(10_000.0, ge=1e-6, le=1e12)
    compute_us: float = Field(0.0, ge=0, le=MAX_MICROSECONDS, description="per step of a node")
    deadline_us: float | None = Field(None, gt=0, le=MAX_MICROSECONDS, description="of a round")
    loss: float = Field(0.0, ge=0, le=1, description="probability, per frame")
    retries: int = Field(0, ge=0, le=100)
    retry_timeout_us: float | None = Field(None, ge=0, le=MAX_MICROSECONDS)
    silent_from_round: int | None = Field(None, ge=1)
    framing: Literal["ecpri", "none"] = "ecpri"
    mtu: int = Field(1500, ge=46, le=65_535, description="bytes of Ethernet payload")

    @field_validator("number_format")
    @classmethod
    def _known_format(cls, name: str) -> str:
        if name.strip().lower() not in NUMBER_FORMATS:
            raise ValueError("must be float64, float32, float16, or bfp2 to bfp16")
        return name.strip().lower()


class FronthaulSettings(LinkSettings):
    """The settings of every link, and in `links` those that differ on single links."""

    topology: Literal["star", "chain"] | tuple[str, ...] = "star"
    resource_blocks: int = Field(1, ge=1, le=10_000, description="side by side, sharing frames")
    links: dict[str, LinkSettings] = Field(default_factory=dict)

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
        if re.fullmatch(r"(cs|ap\d{1,9})-(cs|ap\d{1,9})", text.lower()):
            return text.lower()
    raise ValueError(f'{link!r} is not a link; write one as "cs-ap0" or ["ap0", "ap1"]')
