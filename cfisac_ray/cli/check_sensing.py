"""What `cfisac check` asks of a sensing scheme, beyond what it asks of a protocol."""

from typing import Any

import pandas as pd
from scipy.special import bdtrc

from cfisac_ray.results.reader import Results, senses

LOSSY = "30% of the receivers' frames lost"
BASE: dict[str, Any] = {
    "protocols": ["local_rzf"],
    "network": {"aps": 6, "receive_aps": 2, "antennas": 4, "users": 3, "false_alarm": 0.1},
    "channel": {"model": "umi"},
    "sensing": {"looks": 100},
}
NETWORKS: dict[str, dict[str, Any]] = {
    "4 transmitters and 2 receivers": {},
    "clutter": {"sensing.clutter_db": -40, "sensing.residue_db": -40},
    "one receiver with one antenna": {"network.receive_aps": 1, "network.antennas": 1},
    "two targets": {"network.targets": 2},
    "a known position, narrowband": {"sensing.search_m": 0, "sensing.span_mhz": 0},
    "data symbols": {"sensing.symbols": "data"},
    "a chain of APs": {"fronthaul.topology": "chain"},
    LOSSY: {"fronthaul.links.rx0.loss": 0.3, "fronthaul.links.rx1.loss": 0.3},
}
ADVICE = {
    "never called declare": "end each look with self.declare(), even if no report came",
    "too soon": "declare in receive(), and not in the set-up",
    "declare():": "give declare() one boolean and one (x, y) for each of scene.cues",
    "with_symbols": "send the symbols from the server, or raise Inapplicable(reason) without them",
    "precoders must have the shape": "stack a precoder of every transmitter; one may be lost",
    "can be sent, not": "return a Message, or nothing",
    "NoLinkError": "a dict is by receiver, and To(index, message) is for a transmitter",
    "max_rounds": "stop sending once the set-up is done, and declare in every look",
}
#: A scheme that keeps its rate has this chance of being warned of on one network.
_MISTAKEN = 1e-4


def runs_with_sensing_status(results: Results) -> pd.DataFrame:
    """Where a run's sensing was not `ok` and the run did not fail, sensing's status and reason."""
    if not senses(results):
        return results.runs
    keys, own = ["variant", "drop", "realization"], results.sensing_runs
    runs, own = results.runs.set_index(keys), own[own.status != "ok"].set_index(keys)
    own = own[runs.status[own.index] != "failed"]
    runs.loc[own.index, ["status", "reason"]] = own[["status", "reason"]]
    return runs.reset_index()


def excess_of_false_alarms(results: Results) -> str:
    """A sentence, if there are more than chance explains."""
    looks = results.looks
    quiet = looks.detected[~looks.present]
    rate = results.scenario["provenance"]["variants"][0]["sensing"]["false_alarm"]
    if quiet.empty or bdtrc(quiet.sum() - 1, len(quiet), rate) > _MISTAKEN:
        return ""
    return (
        f"{quiet.mean():.0%} of the looks with no target were false alarms, and "
        f"network.false_alarm is {rate:g}.\nTo mend: let the threshold allow for "
        "scene.covariance(), for other targets, and for which receivers were heard."
    )
