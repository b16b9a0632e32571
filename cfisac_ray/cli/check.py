"""`cfisac check`: runs a plug-in as a study would, and turns what goes wrong into advice."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from cfisac_ray.api import run
from cfisac_ray.results.reader import Results, first_failure
from cfisac_ray.scenario.schema import Scenario

_LABEL = "plug-in"
_BASE = {"drops": 3, "max_rounds": 500, "time_limit_s": 10}
_LOSSY = "30% of frames lost"
#: Several realizations show state that `start` forgets to reset.
_NETWORKS: dict[str, dict[str, Any]] = {
    "3 APs, 10 antennas, 6 users": {},
    "fewer antennas than users": {"network.aps": 6, "network.antennas": 2, "network.users": 3},
    "one AP and one user": {"network.aps": 2, "network.antennas": 2, "network.users": 1},
    "no target": {"network.targets": 0},
    "two targets": {"network.targets": 2},
    "two realizations": {"realizations": 2},
    "other units": {"channel.max_power": 0.04, "channel.noise_power": 0.0004},
    "a chain of APs": {"fronthaul.topology": "chain"},
    _LOSSY: {"fronthaul.loss": 0.3},
}
_ADVICE = {
    "never set self.precoder": "set self.precoder in start() or run(), and keep it current",
    "has shape": "make it antennas × (users + sensing columns); local.channel is users × antennas",
    "power limit": "scale the precoder to a squared Frobenius norm of at most local.max_power",
    "not finite": "look for a division by zero, such as normalising an empty or zero block",
    "NaN": "look for a division by zero before the message is made",
    "read-only": "inputs cannot be changed; work on a copy",
    "time limit": "a step must return; if it is just slow, pass --set time_limit_s=…",
    "has no server": "name a Protocol class that sets access_point and server",
    "can be sent, not ndarray": "assign beams to self.precoder; return only messages, or nothing",
    "can be sent, not generator": "name a generator run, and call its helpers with yield from",
    "which is a plain def": "make run() such a generator; an AP that sends nothing uses start()",
    "is defined in its place": "write a node either as the script run(), or as callbacks",
    "'From' object": "a neighbour's message arrives as From(index, message): take its .message",
    "'Missed' object": "with wake_on_missed, any yield may give Missed(index): test for it",
    "'dict' object has no attribute": "the CS is given all of a round's reports, in a dict by AP",
    "script has not begun": "a start() beside a built-in script must call super().start()",
    "__init__()": "a node is made with no arguments; declare its settings in Parameters",
    "has no receive": "define that method, which is called with each such message",
    "must define": "define that method",
    "status must be one of": "give finish() one of those statuses",
    "NoLinkError": "send only to local.neighbours, or pass --set fronthaul.topology=chain",
    "max_rounds": "return None once done, or end the server with finish() or its script's return",
    "APs never stopped": "an AP must at some point return None from receive_from()",
    "messages multiplied": "answer once for each exchange, not once for each neighbour's message",
}
_STATE_ADVICE = (
    "draw random numbers from self.rng alone, and keep state on self, not in the class or module"
)


class Finding(NamedTuple):
    mark: str  # ok, skip, warn or FAIL
    subject: str
    detail: str = ""

    @property
    def text(self) -> str:
        return f"{self.mark:5}{self.subject}" + self.detail.replace("\n", "\n     ")


def findings(plugin: str, overrides: Mapping[str, Any], with_ray: bool) -> Iterator[Finding]:
    given = {
        key if key.partition(".")[0] in Scenario.model_fields else f"{_LABEL}.{key}": value
        for key, value in overrides.items()
    }
    scenario = {**_BASE, "protocols": [{"name": plugin, "label": _LABEL}]}
    is_paper = not {"channel", "channel.model", "channel.path"} & given.keys()

    def attempt(changes: Mapping[str, Any], backend: str = "inline") -> Results:
        return run(scenario, overrides={**changes, **given}, backend=backend, max_actors=4)

    sound: tuple[dict[str, Any], Results] | None = None
    for name, changes in _NETWORKS.items():
        if changes and (changes.keys() & given.keys() or not is_paper):
            continue
        results = attempt(changes)
        finding = on_runs(f"shapes, power, finiteness, termination: {name}", results)
        if name == _LOSSY and finding.mark == "FAIL" and sound is not None:
            # A study on perfect links needs no rule for missing messages.
            finding = finding._replace(mark="warn")
        yield finding
        # The comparisons below mean most on a network where something was sent.
        is_first_to_send = sound and results.runs.rounds.any() and not sound[1].runs.rounds.any()
        if finding.mark == "ok" and (sound is None or is_first_to_send):
            sound = changes, results
        if "time limit" in finding.detail:
            break  # every other network would hang as long
    if sound is None:
        yield Finding(
            "FAIL", "determinism and back ends", ": no network ran; --set gives it what it needs"
        )
        return
    changes, first = sound
    again = attempt({**changes, "batch_drops": 1})
    yield _on_sameness("determinism: the same results again, drop by drop", first, again)
    if with_ray:
        yield _on_sameness("back ends: the same results on Ray", first, attempt(changes, "ray"))


def on_runs(subject: str, results: Results, label: str | None = None) -> Finding:
    runs = results.runs if label is None else results.runs[results.runs.protocol == label]
    is_endless = (runs.status == "not_converged") & runs.reason.str.contains(
        "max_rounds|APs never stopped|messages multiplied"
    )
    wrong = runs[(runs.status == "failed") | is_endless]
    if len(wrong):
        reason = wrong.reason.iloc[0]
        advice = next((text for sign, text in _ADVICE.items() if sign in reason), None)
        if advice is None and (failure := first_failure(results)):
            reason = failure.partition(": ")[2].strip()
        advice = advice or "handle this case, or raise Inapplicable(reason) in it"
        return Finding("FAIL", subject, f"\n{reason}\nTo mend: {advice}.")
    if (runs.status == "inapplicable").all():
        return Finding("skip", subject, f" (inapplicable: {runs.reason.iloc[0]})")
    return Finding("ok", subject, "" if runs.rounds.any() else " (no messages)")


def _on_sameness(subject: str, first: Results, second: Results) -> Finding:
    # Padding to a batch's widest precoder may change a score's last bit.
    if first.runs.round(9).equals(second.runs.round(9)) and first.links.equals(second.links):
        return Finding("ok", subject)
    detail = next(iter(second.runs.reason[second.runs.status == "failed"]), "the results differ")
    return Finding("FAIL", subject, f"\n{detail}\nTo mend: {_STATE_ADVICE}.")
