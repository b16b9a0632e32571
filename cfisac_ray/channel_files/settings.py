"""The `[channel]` section for `model = "file"`."""

from typing import Literal

from pydantic import Field

from cfisac_ray.radio.drop import DropSource
from cfisac_ray.radio.settings import ChannelSettings, NetworkSettings


class FileChannel(ChannelSettings):
    """Channels from a file. The sizes come from the file, and all its APs transmit."""

    model: Literal["file"] = "file"
    path: str = Field(min_length=1, description="a .npz file")

    def source(self, network: NetworkSettings, realizations: int) -> DropSource:
        from cfisac_ray.channel_files.source import read_source

        return read_source(self, realizations)
