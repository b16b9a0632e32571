"""One run as a capture file, for `cfisac trace --pcap`.

A result folder has a row for each message on each link, and not for each frame. Every draw on a
link is a function of the seed, so sending those messages again gives the same frames and retries.
"""

import json
import logging
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow.compute as pc

from cfisac_ray.analysis import Results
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
from cfisac_ray.phases.selection import BEFORE_RUNS, Selection, selection_links
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.layout import SENSING_MESSAGES

_log = logging.getLogger("cfisac_ray")
_CAPTURE_STARTS = (b"\x4d\x3c\xb2\xa1", b"\xd4\xc3\xb2\xa1", b"\x0a\x0d\x0d\x0a")


class _Exchange(NamedTuple):
    start_s: float
    rows: list[Any]  # its messages
    table: LinkTable
    key: int = 0  # follows the seed and the drop in the draws of loss and jitter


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
    if variant["channel"].get("subbands"):
        raise InputError(
            f"{results.path}: --pcap: on channel.subbands, wire bytes and times are those of "
            "several runs together, and no one set of frames has them"
        )
    counts: Counter[str] = Counter()
    for start_s, rows, table, key in _exchanges(results, run, variant):
        number = {node_name(node, table.topology.aps): node for node in table.topology.nodes}
        transport = Transport(table, (variant["seed"], int(run["drop"]), key))
        for row in rows:
            link = table.links[number[row["source"]]][number[row["destination"]]]
            name = f"{row['source']}-{row['destination']}"
            if link.settings.framing == "none":
                raise InputError(f'{results.path}: --pcap: the link {name} has framing = "none"')
            tries = transport.repeat(link, row["bytes"], row["sent_s"], row["round"])
            sizes = link.frames(row["bytes"])
            if sum(sizes[part] for each in tries for part in each.frames) != row["wire_bytes"]:
                raise InputError(f"{results.path}: --pcap: cannot work out the frames on {name}")
            payload, room = _payload(row, link, table), link.settings.mtu - ECPRI_HEADER
            for each in tries:
                for part, time_s in zip(each.frames, _starts(each, sizes, link), strict=True):
                    yield Frame(
                        time_s=start_s + time_s,
                        source=link.source,
                        destination=link.destination,
                        round=row["round"],
                        message=counts[name],
                        part=part,
                        is_last=part == len(sizes) - 1,
                        payload=payload[part * room : (part + 1) * room],
                    )
            counts[name] += 1


def _links(results: Results, run: pd.Series, variant: Any) -> LinkTable:
    """As the run's messages found them, beside the users' data."""
    settings = FronthaulSettings.model_validate(variant["fronthaul"])
    if uplink := variant.get("uplink"):
        return LinkTable(settings, variant["tx_aps"], data_format=uplink["number_format"])
    has_receivers = "sensing" in variant and "selection" not in variant
    receivers = variant["sensing"]["receivers"] if has_receivers else 0
    table = LinkTable(settings, variant["tx_aps"], receivers)
    if not settings.data:
        return table
    rows = _rows(results, run, "links.csv")
    spare = {(row["source"], row["destination"]): row["spare_gbps"] for row in rows}
    downlinks = {
        node: (node_name(parent, variant["tx_aps"]), node_name(node, variant["tx_aps"]))
        for node, parent in table.topology.parent.items()
    }
    return table.beside_data(
        {node: spare[ends] for node, ends in downlinks.items() if ends in spare}
    )


def _exchanges(results: Results, run: pd.Series, variant: Any) -> Iterator[_Exchange]:
    """The selection, the protocol, the sensing set-up and the first look, one after another."""
    samples = _rows(results, run, "samples/messages.parquet")
    if selection := [row for row in samples if row["phase"] == Selection.name]:
        settings = FronthaulSettings.model_validate(variant["fronthaul"])
        yield _Exchange(0.0, selection, selection_links(settings, variant["tx_aps"]), BEFORE_RUNS)
    if sum(row["bytes"] for row in selection) < run.selection_bytes:
        _log.warning("The capture lacks the messages of the selection that were not sampled.")

    start_s = max((row["arrived_s"] for row in selection), default=0.0)
    table, samples = _links(results, run, variant), samples[len(selection) :]
    messages = _rows(results, run, "messages.parquet")
    yield _Exchange(start_s, samples + messages[len(samples) :], table)
    if "sensing" not in variant or pd.isna(run.sensing_setup_time_s):
        return
    rows = _rows(results, run, SENSING_MESSAGES)
    set_up, look = ([row for row in rows if row["look"] == each] for each in (None, 0))
    if sum(row["wire_bytes"] for row in set_up) != run.sensing_setup_wire_bytes:
        _log.warning("The capture lacks the messages of sensing that were not sampled.")
    start_s += run.fronthaul_time_s
    yield _Exchange(start_s, set_up, table)
    yield _Exchange(start_s + run.sensing_setup_time_s, look, table)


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


def _payload(row: dict[str, Any], link: Link, table: LinkTable) -> bytes:
    """A sampled message is encoded again, and repeated to fill all blocks. Others are zeros."""
    if "values" not in row:
        return bytes(row["bytes"])
    values = {name: from_json(each) for name, each in json.loads(row["values"]).items()}
    types = {name: type(each) for name, each in values.items()}
    message_type = type(row["type"], (Message,), {"__annotations__": types})
    block = Codec().encode(message_type(**values), link.number_format).payload
    if table.data_format and row["bytes"] not in (len(block), len(block) * table.blocks):
        block = Codec().encode(message_type(**values), table.data_format).payload
    return (block * -(-row["bytes"] // len(block)))[: row["bytes"]]
