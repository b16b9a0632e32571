"""One run as a capture file, for `cfisac trace --pcap`.

A result folder has a row for each message on each link, and not for each frame. Every draw on a
link is a function of the seed, so sending those messages again gives the same frames and retries.
"""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.compute as pc

from cfisac_ray.cli.trace import from_json
from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.codec import Codec
from cfisac_ray.fronthaul.framing import ECPRI_HEADER
from cfisac_ray.fronthaul.link import Link, Try
from cfisac_ray.fronthaul.link_table import LinkTable
from cfisac_ray.fronthaul.message import Message
from cfisac_ray.fronthaul.pcap import Frame, write_pcap
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.fronthaul.topology import node_name
from cfisac_ray.fronthaul.transport import Transport
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.reader import Results

_CAPTURE_STARTS = (b"\x4d\x3c\xb2\xa1", b"\xd4\xc3\xb2\xa1", b"\x0a\x0d\x0d\x0a")


def write_capture(results: Results, run: pd.Series, path: Path) -> int:
    """Returns the number of frames. It replaces only a file that is a capture itself."""
    frames = sorted(_frames(results, run), key=lambda frame: frame.time_s)
    try:
        if path.exists():
            with path.open("rb") as file:
                if file.read(4) not in (*_CAPTURE_STARTS, b""):
                    raise InputError(f"--pcap: {path} exists and is no capture; name another file")
        with atomically(path) as draft, draft.open("wb") as file:
            write_pcap(file, frames)
    except OSError as error:
        raise InputError(f"--pcap: cannot write {path}: {error.strerror}") from None
    return len(frames)


def _frames(results: Results, run: pd.Series) -> Iterator[Frame]:
    variant = results.scenario["provenance"]["variants"][run.variant]
    settings = FronthaulSettings.model_validate(variant["fronthaul"])
    table = LinkTable(settings, variant["tx_aps"], Codec())
    number = {node_name(node): node for node in table.topology.nodes}
    if settings.data:
        links = results.links.query("variant == @run.variant and realization == 0")
        links = links[(links["drop"] == run["drop"]) & (links.messages > 0)]
        ends = zip(links.source.map(number), links.destination.map(number), strict=True)
        table = table.beside_data(
            {
                far: spare
                for (near, far), spare in zip(ends, links.spare_gbps, strict=True)
                if table.topology.parent.get(far) == near
            }
        )
    transport = Transport(table, 0, (variant["seed"], int(run["drop"]), 0), None)
    messages = _rows(results, run, "messages.parquet")
    if sum(row["wire_bytes"] for row in messages) != run.wire_bytes:
        raise InputError(f"{results.path / 'messages.parquet'}: rows are missing or changed")
    counts: Counter[Link] = Counter()
    for row, sample in zip_longest(messages, _rows(results, run, "samples/messages.parquet")):
        link = table.links[number[row["source"]]][number[row["destination"]]]
        name = f"{row['source']}-{row['destination']}"
        if link.settings.framing == "none":
            raise InputError(f'{results.path}: --pcap: the link {name} has framing = "none"')
        tries = transport.repeat(link, row["bytes"], row["sent_s"], row["round"])
        sizes = link.frames(row["bytes"])
        if sum(sizes[part] for each in tries for part in each.frames) != row["wire_bytes"]:
            raise InputError(f"{results.path}: --pcap: the frames on {name} cannot be worked out")
        payload, room = _payload(row, sample, link), link.settings.mtu - ECPRI_HEADER
        for each in tries:
            for part, time_s in zip(each.frames, _starts(each, sizes, link), strict=True):
                yield Frame(
                    time_s=time_s,
                    source=link.source,
                    destination=link.destination,
                    round=row["round"],
                    message=counts[link],
                    part=part,
                    is_last=part == len(sizes) - 1,
                    payload=payload[part * room : (part + 1) * room],
                )
        counts[link] += 1


def _rows(results: Results, run: pd.Series, name: str) -> list[dict[str, Any]]:
    is_own = (pc.field("variant") == run.variant) & (pc.field("drop") == run["drop"])
    return results.tables.read(name, where=is_own & (pc.field("realization") == 0)).to_pylist()


def _starts(sent: Try, sizes: list[int], link: Link) -> Iterator[float]:
    """When each frame of a try begins. They go back to back within each of its spans."""
    spans = iter(sent.spans)
    span, offset = next(spans), 0.0
    for part in sent.frames:
        duration = sizes[part] * link.seconds_per_byte
        if span.start + offset + duration / 2 > span.end:
            span, offset = next(spans, span), 0.0
        yield span.start + offset
        offset += duration


def _payload(row: dict[str, Any], sample: dict[str, Any] | None, link: Link) -> bytes:
    """A sampled message is encoded again, once for each resource block. Others are zeros."""
    zeros = bytes(row["bytes"])
    if sample is None:
        return zeros
    values = {name: from_json(each) for name, each in json.loads(sample["values"]).items()}
    types = {name: type(each) for name, each in values.items()}
    message_type = type(row["type"], (Message,), {"__annotations__": types})
    block = Codec().encode(message_type(**values), link.number_format).payload
    blocks, rest = divmod(row["bytes"], len(block))
    return zeros if rest else block * blocks
