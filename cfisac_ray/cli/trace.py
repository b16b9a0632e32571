"""The text of `cfisac trace`."""

import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cfisac_ray.analysis import Results
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.phases.selection import Selection
from cfisac_ray.results.cells import plain_text
from cfisac_ray.results.layout import SENSING_MESSAGES
from cfisac_ray.results.reader import read_table

_LONG_ARRAY = 12


def chosen_run(results: Results, label: str | None, number: int | None, drop: int) -> pd.Series:
    """Its row of runs.csv. Among several, it is the first that sends messages."""
    variants = results.scenario["provenance"]["variants"]
    labels = list(dict.fromkeys(each["label"] for each in variants))
    if label is not None and label not in labels:
        hint = nearest(label, labels) or f"; the study has {', '.join(labels)}"
        raise InputError(f"{results.path}: --protocol: there is no {label!r}{hint}")
    chosen = [
        each["variant"]
        for each in variants
        if label in (None, each["label"]) and number in (None, each["variant"])
    ]
    if not chosen:
        raise InputError(
            f"{results.path}: --variant: there is no variant {number}"
            + (f" of {label}" if label else "")
        )

    runs = results.runs
    runs = runs[runs.variant.isin(chosen) & (runs["drop"] == drop) & (runs.realization == 0)]
    if runs.empty:
        raise InputError(f"{results.path}: --drop: there is no drop {drop}")
    return runs.loc[(runs.rounds > 0).idxmax()]


def run_title(results: Results, run: pd.Series) -> str:
    point = results.scenario["provenance"]["variants"][run.variant]["point"]
    settings = "".join(f", {key} = {value}" for key, value in point.items())
    return plain_text(f"{run.protocol}{settings}, drop {run['drop']} (variant {run.variant})")


def trace_lines(results: Results, run: pd.Series, full: bool) -> list[str]:
    drop = run["drop"]
    messages = read_table(results, "samples/messages.parquet")
    messages = messages[(messages.variant == run.variant) & (messages["drop"] == drop)]
    if (run.rounds or run.selection_bytes > 0) and messages.empty:
        raise InputError(f"{results.path}: --drop: drop {drop} was not sampled; add --replay")

    lines = [run_title(results, run)]
    is_selection = messages.phase == Selection.name
    if is_selection.any():
        lines += _round_lines(messages[is_selection], "selection, ", run.selection_bytes, full)
    lines += _round_lines(messages[~is_selection], "", run.bytes_up + run.bytes_down, full)
    reason = f" ({run.reason})" if run.reason else ""
    lines.append(
        f"{run.status}{reason}: {run.rounds} rounds, {run.bytes_up + run.bytes_down} bytes"
    )
    if "sensing" in results.scenario["provenance"]["variants"][run.variant]:
        lines += _sensing_lines(results, run.variant, drop, full)
    return [plain_text(line) for line in lines]  # names and reasons are a plug-in's own


def _round_lines(
    messages: pd.DataFrame, prefix: str, all_bytes: float, full: bool
) -> Iterator[str]:
    for round_number, of_round in messages.groupby("round"):
        yield f"{prefix}round {round_number}"
        yield from _message_lines(of_round, full)
    if messages["bytes"].sum() < all_bytes:
        yield f"… only the first {len(messages)} messages were sampled"


def _message_lines(messages: pd.DataFrame, full: bool) -> Iterator[str]:
    for each in messages.sort_values("sent_s", kind="stable").to_dict("records"):
        fields = json.loads(each["values"]).items()
        values = ", ".join(f"{name}={_shown(value, full)}" for name, value in fields)
        fate = "" if each["outcome"] == "delivered" else f"  {each['outcome'].upper()}"
        yield (
            f"  {each['sent_s'] * 1e6:10.2f} µs  {each['source']:>5} → {each['destination']:5}"
            f"{each['bytes']:6} B  {each['type']}({values}){fate}"
        )


def _sensing_lines(results: Results, variant: int, drop: int, full: bool) -> Iterator[str]:
    """The set-up and the first looks, each with times from its own start."""
    messages, looks, runs = (
        table[(table.variant == variant) & (table["drop"] == drop) & (table.realization == 0)]
        for table in (read_table(results, SENSING_MESSAGES), results.looks, results.sensing_runs)
    )
    for run in runs[runs.status != "ok"].itertuples():
        yield f"sensing {run.status} ({run.reason})"
    if messages.empty:
        if not looks.empty:
            yield "sensing: no message was sampled; see sample_drops"
        return
    for look, own in messages.groupby(messages.look.fillna(-1).astype(int)):
        for round_number, of_round in own.groupby("round"):
            yield f"sensing {'set-up' if look < 0 else f'look {look}'}, round {round_number}"
            yield from _message_lines(of_round, full)
        for each in looks[looks.look == look].itertuples():
            truth = f"at ({each.x_m:.1f}, {each.y_m:.1f}) m" if each.present else "absent"
            yield (
                f"  target {each.target} was {truth}; the CS declared it "
                f"{'present' if each.detected else 'absent'}, and estimated "
                f"({each.estimate_x_m:.1f}, {each.estimate_y_m:.1f}) m"
            )
    yield f"… {looks.look.nunique()} looks in all"


def from_json(value: Any) -> Any:
    """A field of a sampled message, as a Python number or an array."""
    if not isinstance(value, dict):
        return np.array(value) if isinstance(value, list) else value
    array = np.stack([value["real"], value["imag"]], axis=-1).view(complex)[..., 0]
    return array if array.ndim else complex(array)


def _shown(value: Any, full: bool) -> str:
    array = np.asarray(from_json(value))
    digits = "{}" if full else "{:.5g}"
    text = np.array2string(
        array,
        threshold=sys.maxsize if full else _LONG_ARRAY,
        edgeitems=2,
        separator=", ",
        formatter={"float_kind": digits.format, "complex_kind": digits.format},
    )
    is_cut = not full and array.size > _LONG_ARRAY
    return " ".join(text.split()) + (f" shape {array.shape}" if is_cut else "")
