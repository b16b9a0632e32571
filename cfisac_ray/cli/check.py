"""`cfisac check`: runs a plug-in as a study would, and turns what goes wrong into advice."""

import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cfisac_ray.algorithms.sensing import BUILT_IN_SCHEMES
from cfisac_ray.api import run
from cfisac_ray.cli import check_sensing
from cfisac_ray.errors import InputError, nearest
from cfisac_ray.nodes import Local, Network, Sensing
from cfisac_ray.phases.scores.reserved import RESERVED_LABELS
from cfisac_ray.results.reader import Results, failed_runs, first_failure, senses
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario.keys import anchored
from cfisac_ray.study.scenario.schema import Scenario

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
    "still busy": "stop setting timers once done, or end the server with finish()",
    "events multiplied": "answer each event with at most one message or timer, on average",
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
    is_scheme = _is_scheme(plugin)
    owner = "sensing" if is_scheme else _LABEL
    given = {
        key if _is_of_scenario(key) else f"{owner}.{key}": value for key, value in overrides.items()
    }
    scenario: dict[str, Any] = {**_BASE, "protocols": [{"name": plugin, "label": _LABEL}]}
    networks, asked = _NETWORKS, "shapes, power, finiteness, termination"
    if is_scheme:
        scenario, networks = _BASE | check_sensing.BASE, check_sensing.NETWORKS
        given, asked = {**given, "sensing.scheme": plugin}, "declarations, false alarms"
    elif {"channel", "channel.model", "channel.path"} & given.keys():
        networks = {name: changes for name, changes in networks.items() if not changes}

    def attempt(changes: Mapping[str, Any], backend: str = "inline") -> Results:
        logger = logging.getLogger("cfisac_ray")
        logger.addFilter(_is_of_the_plugin)
        try:
            return run(scenario, overrides={**changes, **given}, backend=backend, max_actors=4)
        finally:
            logger.removeFilter(_is_of_the_plugin)

    sound: tuple[dict[str, Any], Results] | None = None
    for name, changes in networks.items():
        if changes.keys() & given.keys():
            continue
        results = attempt(changes)
        finding = on_runs(f"{asked}: {name}", results)
        has_run = finding.mark == "ok"
        if is_scheme and has_run:
            excess = check_sensing.excess_of_false_alarms(results)
            finding = Finding("warn" if excess else "ok", finding.subject, excess and f"\n{excess}")
        if name in (_LOSSY, check_sensing.LOSSY) and finding.mark == "FAIL" and sound is not None:
            # A study on perfect links needs no rule for missing messages.
            finding = finding._replace(mark="warn")
        yield finding
        # The comparisons below mean most on a network where something was sent.
        is_first_to_send = sound and results.runs.rounds.any() and not sound[1].runs.rounds.any()
        if has_run and (sound is None or is_first_to_send):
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


def _is_scheme(plugin: Any) -> bool:
    if isinstance(plugin, str) and ":" not in plugin:
        return plugin.strip().lower() in BUILT_IN_SCHEMES
    try:
        found = Plugins().find(anchored("sensing.scheme", plugin, Path.cwd()), "")
    except InputError:
        return False  # the study says what is wrong
    return isinstance(found, type) and issubclass(found, Sensing)


def _is_of_scenario(key: str) -> bool:
    """A plug-in's parameter may have the name of a section that is newer than it."""
    section, dot, _ = key.partition(".")
    return section in (Scenario.model_fields if dot else RESERVED_LABELS)


def _is_of_the_plugin(record: logging.LogRecord) -> bool:
    """These studies are too small to quote a false-alarm rate from, as is meant."""
    return "measured_false_alarm needs" not in record.getMessage()


def on_runs(subject: str, results: Results, label: str | None = None) -> Finding:
    runs = check_sensing.runs_with_sensing_status(results)
    runs = runs if label is None else runs[runs.protocol == label]
    is_endless = (runs.status == "not_converged") & runs.reason.str.contains(
        "max_rounds|APs never stopped|(?:messages|events) multiplied"
    )
    wrong = runs[(runs.status == "failed") | is_endless]
    if len(wrong):
        reason = wrong.reason.iloc[0]
        signs = [*check_sensing.ADVICE.items()] * senses(results) + [*_ADVICE.items()]
        advice = next((text for sign, text in signs if sign in reason), None)
        if advice is None and (failure := first_failure(results)):
            reason = failure.partition(": ")[2].strip()
        advice = (
            advice or _spelling(reason) or "handle this case, or raise Inapplicable(reason) in it"
        )
        return Finding("FAIL", subject, f"\n{reason}\nTo mend: {advice}.")
    if (runs.status == "inapplicable").all():
        return Finding("skip", subject, f" (inapplicable: {runs.reason.iloc[0]})")
    return Finding("ok", subject, "" if runs.rounds.any() else " (no messages)")


def _spelling(reason: str) -> str | None:
    if not (found := re.search(r"'(Local|Network)' object has no attribute '(\w+)'", reason)):
        return None
    owner = Local if found[1] == "Local" else Network
    names = [name for name in {*dir(owner), *owner.__dataclass_fields__} if name[0] != "_"]
    return f"use a field of {found[1]}{nearest(found[2], sorted(names))}".removesuffix("?")


def _on_sameness(subject: str, first: Results, second: Results) -> Finding:
    # Padding to a batch's widest precoder may change a score's last bit.
    is_same = first.runs.round(9).equals(second.runs.round(9)) and first.links.equals(second.links)
    if is_same and (not senses(first) or first.looks.equals(second.looks)):
        return Finding("ok", subject)
    detail = next(iter(failed_runs(second).reason), "the results differ")
    return Finding("FAIL", subject, f"\n{detail}\nTo mend: {_STATE_ADVICE}.")
