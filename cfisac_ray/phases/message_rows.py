"""Sampled rows of the message log, as the columns of a table."""

import json
from typing import Any

import numpy as np

from cfisac_ray.fronthaul.layout import short_name
from cfisac_ray.fronthaul.meter import OUTCOMES, MessageLog
from cfisac_ray.phases.job import Job

NUMBERS = ("round", "scalars", "bytes", "wire_bytes", "saturated", "sent_s", "arrived_s")


def sampled_messages(job: Job, log: MessageLog, rows: Any) -> dict[str, Any]:
    offset, realization = np.divmod(rows["run"], job.realizations)
    values = [json.dumps(log.values[each], default=_as_json) for each in rows["sample"].tolist()]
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


def _as_json(value: Any) -> Any:
    if np.iscomplexobj(value):
        return {
            "real": np.real(value).tolist() if np.ndim(value) else value.real,
            "imag": np.imag(value).tolist() if np.ndim(value) else value.imag,
        }
    return value.tolist()
