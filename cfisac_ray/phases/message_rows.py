"""Sampled rows of the message log, as the columns of a table."""

from typing import Any

import numpy as np
from pydantic_core import to_json

from cfisac_ray.fronthaul.layout import short_name
from cfisac_ray.fronthaul.meter import OUTCOMES, MessageLog
from cfisac_ray.phases.job import Job

NUMBERS = ("round", "scalars", "bytes", "wire_bytes", "saturated", "sent_s", "arrived_s")


def sampled_messages(job: Job, log: MessageLog, rows: Any) -> dict[str, Any]:
    offset, realization = np.divmod(rows["run"], job.realizations)
    values = [_as_json(log.values[each]) for each in rows["sample"].tolist()]
    ends = {
        end: [job.name(node) for node in rows[end].tolist()] for end in ("source", "destination")
    }
    return {
        "drop": offset + job.drops.start,
        "realization": realization,
        **ends,
        "type": [short_name(log.kinds[kind]) for kind in rows["kind"].tolist()],
        "outcome": [OUTCOMES[each] for each in rows["outcome"].tolist()],
        **{name: rows[name] for name in NUMBERS},
        "values": np.array(values, object),
    }


def sampled_in_phases(job: Job, log: MessageLog, *labels: str) -> dict[str, Any]:
    """Those with any of these labels, by run, and each with its label."""
    rows = log.of_phase(*labels)
    rows = rows[rows["sample"] >= 0]
    rows = rows[np.argsort(rows["run"], kind="stable")]
    phases = [log.phases[each] for each in rows["phase"].tolist()]
    return {**sampled_messages(job, log, rows), "phase": phases}


def _as_json(fields: dict[str, Any]) -> str:
    """The standard library takes ten times as long over floats."""
    return to_json({name: _plain(each) for name, each in fields.items()}).decode()


def _plain(value: Any) -> Any:
    if np.iscomplexobj(value):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
