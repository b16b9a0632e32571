"""`cfisac check`: runs a plug-in of any kind in small studies, and says what to mend."""

import re
from collections.abc import Callable, Iterator, Mapping
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from cfisac_ray.analysis import Results
from cfisac_ray.api import run_quietly
from cfisac_ray.cli.entrants import entrants_named
from cfisac_ray.cli.terminal import echo
from cfisac_ray.errors import naming_arguments
from cfisac_ray.report import words
from cfisac_ray.report.names import column_name
from cfisac_ray.results.manifest import VariantRecord
from cfisac_ray.results.reader import Stored, failed_runs, first_failure, senses
from cfisac_ray.runtime.options import RuntimeOptions, default_backend
from cfisac_ray.study.plugins.folder import forget_imports
from cfisac_ray.study.plugins.kinds import (
    POWER_RULE,
    PROTOCOL,
    SELECTOR,
    SENSING,
    UPLINK,
    Kind,
)
from cfisac_ray.study.scenario.keys import anchored
from cfisac_ray.study.scenario.schema import Scenario

_SMALL = {"drops": 3, "max_rounds": 500, "time_limit_s": 10}
_LOSSY = "30% of frames lost"
#: A scheme that keeps its false-alarm rate has this chance of being warned of on one network.
_MISTAKEN = 1e-4
#: Of level 4's rate. Estimates that have nothing to do with the symbols get less.
_LEAST_RATE_SHARE = 0.01
#: Beams that ignore the channel fall further than this below conjugate ones.
_FAR_BELOW_MR_DB = 3
#: In the reasons that one bug gives on different networks, only these differ.
_PLACE_AND_NUMBERS = r"^\w+, [^:]*:|[\d.]+(e[+-]\d+)?"


class Finding(NamedTuple):
    mark: str  # ok, skip, warn or FAIL
    subject: str
    detail: str = ""

    @property
    def text(self) -> str:
        return f"{self.mark:5}{self.subject}" + self.detail.replace("\n", "\n     ")


class _Trials(NamedTuple):
    """How one kind of plug-in is tried."""

    asked: str
    owner: str  # what the keys of its parameters start with
    scenario: Callable[[Any], dict[str, Any]]  # around the plug-in
    networks: dict[str, dict[str, Any]]  # each as changes to that scenario
    baseline: str
    scores: tuple[str, ...]  # columns of the runs
    doubt: Callable[[Results], str] = lambda results: ""  # about runs that did not fail
    #: A doubt about its mean scores, given those of the baseline.
    shortfall: Callable[[pd.Series, pd.Series], str] = lambda own, theirs: ""


def has_too_many_false_alarms(results: Stored, variant: VariantRecord) -> bool:
    from scipy.special import bdtrc

    looks, rate = results.looks, variant["sensing"]["false_alarm"]
    quiet = looks.detected[~looks.present & (looks.variant == variant["variant"])]
    return not quiet.empty and bdtrc(quiet.sum() - 1, len(quiet), rate) <= _MISTAKEN


def _excess_of_false_alarms(results: Results) -> str:
    variant = results.scenario["provenance"]["variants"][0]
    if not has_too_many_false_alarms(results, variant):
        return ""
    quiet, rate = results.looks.detected[~results.looks.present], variant["sensing"]["false_alarm"]
    return (
        f"\n{quiet.mean():.0%} of the looks with no target were false alarms, and "
        f"network.false_alarm is {rate:g}.\nTo mend: let the threshold allow for "
        "scene.covariance(), for other targets, and for which receivers were heard."
    )


def _lack_of_sinr(own: pd.Series, of_mr: pd.Series) -> str:
    if own.min_sinr_db == -inf:
        return "\nSome user gets no signal at all. Does self.precoder end up as zeros?"
    if own.min_sinr_db < of_mr.min_sinr_db - _FAR_BELOW_MR_DB:
        return "\nThat SINR is far below plain conjugate beams. Is a .conj() missing?"
    return ""


def _lack_of_detections(own: pd.Series, of_energy: pd.Series) -> str:
    if own.measured_detection < of_energy.measured_detection / 2:
        return "\nThat is under half of what an energy detector finds. Is a .conj() missing?"
    return ""


def _lack_of_rate(results: Results) -> str:
    runs = results.runs
    if runs.uplink_se_bps_hz.mean() > _LEAST_RATE_SHARE * runs.uplink_bound_bps_hz.mean():
        return ""
    return (
        f"\nThe users got {runs.uplink_se_bps_hz.mean():.2f} bit/s/Hz, where level 4 gives "
        f"{runs.uplink_bound_bps_hz.mean():.2f}.\nTo mend: call declare() in each block. The "
        "samples are local.channel.T @ symbols plus noise, so look at the conjugates too."
    )


def _uplink(**keys: Any) -> dict[str, Any]:
    return {
        "realizations": 20,
        "network": {"aps": 6, "receive_aps": 0, "antennas": 2, "users": 4, "targets": 0},
        "channel": {"model": "book", "area_side_m": 200, "pilots": {"length": 3}},
        **keys,
    }


_UPLINK_NETWORKS: dict[str, dict[str, Any]] = {
    "6 APs of 2 antennas, 4 users on 3 pilots": {},
    "one AP and one user": {"network.aps": 1, "network.users": 1},
    "more antennas than users": {"network.antennas": 5},
    "no pilots": {"channel.pilots": None},
    "clusters, and APs that serve nobody": {"network.serving_aps": 1},
    "coarse data": {"uplink.number_format": "bfp4"},
    "a chain of APs": {"fronthaul.topology": "chain"},
    _LOSSY: {"fronthaul.loss": 0.3, "fronthaul.mtu": 9000},
}
_TRIALS: dict[Kind, _Trials] = {
    PROTOCOL: _Trials(
        asked="shapes, power, finiteness, termination",
        owner="plug-in",
        scenario=lambda plugin: {"protocols": [{"name": plugin, "label": "plug-in"}]},
        networks={
            "3 APs, 10 antennas, 6 users": {},
            "fewer antennas than users": {
                "network.aps": 6,
                "network.antennas": 2,
                "network.users": 3,
            },
            "one AP and one user": {"network.aps": 2, "network.antennas": 2, "network.users": 1},
            "no target": {"network.targets": 0},
            "two targets": {"network.targets": 2},
            "two realizations": {"realizations": 2},  # shows state that `start` does not reset
            "other units": {"channel.max_power": 0.04, "channel.noise_power": 0.0004},
            "a chain of APs": {"fronthaul.topology": "chain"},
            _LOSSY: {"fronthaul.loss": 0.3},
        },
        baseline="mr",
        scores=("min_sinr_db", "sensing_snr_db"),
        shortfall=_lack_of_sinr,
    ),
    SENSING: _Trials(
        asked="declarations, false alarms",
        owner="sensing",
        scenario=lambda plugin: {
            "protocols": ["local_rzf"],
            "network": {"aps": 6, "receive_aps": 2, "antennas": 4, "users": 3, "false_alarm": 0.1},
            "channel": {"model": "umi"},
            "sensing": {"scheme": plugin, "looks": 100},
        },
        networks={
            "4 transmitters and 2 receivers": {},
            "clutter": {"sensing.clutter_db": -40, "sensing.residue_db": -40},
            "one receiver with one antenna": {"network.receive_aps": 1, "network.antennas": 1},
            "two targets": {"network.targets": 2},
            "a known position, narrowband": {"sensing.search_m": 0, "sensing.span_mhz": 0},
            "data symbols": {"sensing.symbols": "data"},
            "a chain of APs": {"fronthaul.topology": "chain"},
            _LOSSY: {"fronthaul.links.rx0.loss": 0.3, "fronthaul.links.rx1.loss": 0.3},
        },
        baseline="energy",
        scores=("measured_detection", "measured_false_alarm"),
        doubt=_excess_of_false_alarms,
        shortfall=_lack_of_detections,
    ),
    UPLINK: _Trials(
        asked="declarations, rates",
        owner="plug-in",
        scenario=lambda plugin: _uplink(protocols=[{"name": plugin, "label": "plug-in"}]),
        networks=_UPLINK_NETWORKS | {"power control": {"uplink.power_control": "fractional"}},
        baseline="uplink_level1",
        scores=("uplink_se_bps_hz",),
        doubt=_lack_of_rate,
    ),
    POWER_RULE: _Trials(
        asked="powers",
        owner="uplink",
        scenario=lambda plugin: _uplink(
            protocols=["uplink_level4"], uplink={"power_control": plugin}
        ),
        networks=_UPLINK_NETWORKS,
        baseline="full",
        scores=("uplink_se_bps_hz", "min_uplink_se_bps_hz"),
    ),
    SELECTOR: _Trials(
        asked="roles, schedule, termination",
        owner="selection",
        scenario=lambda plugin: {
            "protocols": ["local_mmse"],
            "network": {"aps": 8, "receive_aps": 2, "antennas": 4, "users": 4, "targets": 2},
            "channel": {"model": "umi"},
            "selection": {"selector": plugin},
        },
        networks={
            "8 APs, 4 users, 2 targets": {},
            "3 transmitters asked for": {"selection.transmit_aps": 3},
            "one user and one target": {"network.users": 1, "network.targets": 1},
            "no target": {"network.targets": 0},
            "listed listeners": {"network.receive_aps": [0, 5]},
            "full duplex": {"network.receive_aps": "all", "network.self_interference_db": -110},
            "equal gains": {"channel.model": "paper"},
            "a chain of APs": {"fronthaul.topology": "chain"},
            _LOSSY: {"fronthaul.loss": 0.3},
        },
        baseline="nearest",
        scores=("min_sinr_db", "sensing_snr_db"),
    ),
}


def check(
    plugin: type | str,
    *,
    overrides: Mapping[str, Any] | None = None,
    backend: str | None = None,
    debug: bool = False,
) -> bool:
    """As `cfisac check`: print what to mend in a plug-in, and return whether it passed.

    Args:
        plugin: a class, or "FILE.py:Class".
        overrides: scenario keys, and the plug-in's parameters by their bare names.
        backend: with "inline", the comparison with Ray is left out.
        debug: let the plug-in's first exception through.
    """
    forget_imports()
    with naming_arguments():
        return is_sound(plugin, overrides or {}, backend or default_backend(), debug)


def is_sound(reference: Any, overrides: Mapping[str, Any], backend: str, debug: bool) -> bool:
    """Prints each bug once, and then the verdict."""
    with_ray = RuntimeOptions(backend).backend == "ray" and not debug
    marks: dict[str, str] = {}
    for finding in findings(reference, overrides, with_ray, debug):
        if finding.mark in ("FAIL", "warn"):
            reason = finding.detail.strip().partition("\n")[0]
            bug = re.sub(_PLACE_AND_NUMBERS, "", reason)
            if bug in marks:
                finding = finding._replace(detail=" (as above)")
            marks[bug] = min(finding.mark, marks.get(bug, "warn"))
        echo(finding.text)
    bugs, doubts = (list(marks.values()).count(mark) for mark in ("FAIL", "warn"))
    verdict = f"Failed, with {words.counted(bugs, 'thing')} to mend" if bugs else "Passed"
    echo(f"\n{verdict}" + f" ({words.counted(doubts, 'warning')})" * bool(doubts) + ".")
    return not bugs


def findings(
    reference: Any, overrides: Mapping[str, Any], with_ray: bool, debug: bool = False
) -> Iterator[Finding]:
    here = Path.cwd()  # loading a plug-in may change it
    (entrant,) = entrants_named([reference])
    trials, given, shared = _TRIALS[entrant.kind], {}, {}
    for key, value in overrides.items():
        if key in entrant.parameters or key.partition(".")[0] not in Scenario.model_fields:
            given[f"{trials.owner}.{key}"] = anchored(key, value, here)
        else:
            given[key] = anchored(key, value, here)
            if key.removeprefix(f"{trials.owner}.") not in entrant.parameters:
                shared[key] = given[key]
    scenario = _SMALL | trials.scenario(entrant.reference)
    has_own_channel = {"channel", "channel.model", "channel.path"} & given.keys()

    score: Finding | None = None
    has_failed = False
    sound: tuple[dict[str, Any], Results] | None = None
    for name, changes in trials.networks.items():
        if changes.keys() & given.keys() or (changes and has_own_channel):
            continue
        results = _run(scenario, changes | given, debug=debug)
        finding = on_runs(f"{trials.asked}: {name}", results)
        # The comparisons below mean most on a network where something was sent.
        is_first_to_send = sound and results.runs.rounds.any() and not sound[1].runs.rounds.any()
        if finding.mark == "ok" and (sound is None or is_first_to_send):
            sound = changes | given, results
        if finding.mark == "ok" and score is None:
            baseline = _run(_SMALL | trials.scenario(trials.baseline), changes | shared)
            score = _on_scores(name, trials, results, baseline)
        if finding.mark == "ok" and (doubt := trials.doubt(results)):
            finding = Finding("warn", finding.subject, doubt)
        if name == _LOSSY and finding.mark == "FAIL" and sound is not None:
            finding = finding._replace(mark="warn")  # perfect links need no rule for a loss
        yield finding
        has_failed |= finding.mark == "FAIL"
        if (failed_runs(results).failure_kind == "hang").any():
            break  # every other network would hang as long
    if sound is None or score is None:
        if not has_failed:
            cause = ": no network ran; --set gives it what it needs"
            yield Finding("FAIL", "determinism and back ends", cause)
        return

    # In one study, so that the second time meets whatever the first left in a class or a module.
    changes, first = sound
    twice = _run(scenario, changes | {"sweep.batch_drops": [_SMALL["drops"], 1]})
    yield _on_sameness("determinism: the same results again, drop by drop", first, twice)
    if with_ray:
        yield _on_sameness(
            "back ends: the same results on Ray", first, _run(scenario, changes, "ray")
        )
    yield score


def _on_scores(network: str, trials: _Trials, results: Results, baseline: Results) -> Finding:
    own, theirs = (each.runs[list(trials.scores)].mean() for each in (results, baseline))
    detail = "".join(
        f"\n{column_name(name)}: {words.fixed(own[name])}, "
        f"where {trials.baseline} has {words.fixed(theirs[name])}"
        for name in own.dropna().index
    )
    doubt = trials.shortfall(own, theirs)
    return Finding("warn" if doubt else "ok", f"score: {network}", detail + doubt)


def _run(
    scenario: dict[str, Any], changes: dict[str, Any], backend: str = "inline", debug: bool = False
) -> Results:
    forget_imports()
    return run_quietly(scenario, changes, RuntimeOptions(backend, max_actors=4, debug=debug))


def on_runs(subject: str, results: Results, label: str | None = None) -> Finding:
    runs = results.runs if label is None else results.runs[results.runs.protocol == label]
    ends = runs[["status", "reason", "failure_kind"]]
    if senses(results):
        of_sensing = results.sensing_runs[results.sensing_runs.variant.isin(runs.variant)]
        ends = pd.concat([ends, of_sensing[ends.columns]])
    wrong = ends[(ends.status == "failed") | (ends.failure_kind == "endless")]
    if len(wrong):
        reason, (first, _, trace) = wrong.reason.iloc[0], first_failure(results).partition("\n")
        if trace and first.endswith(reason):
            reason += f"\n{trace.rstrip()}\nMend that, or raise Inapplicable(reason) in this case."
        return Finding("FAIL", subject, f"\n{reason}")
    refusals = ends.reason[ends.status == "inapplicable"]
    if len(refusals) >= len(runs) > 0:
        return Finding("skip", subject, f" (inapplicable: {refusals.iloc[0]})")
    has_sent = runs.rounds.any() or runs.selection_bytes.any() or senses(results)
    return Finding("ok", subject, "" if has_sent else " (no messages)")


def _on_sameness(subject: str, first: Results, second: Results) -> Finding:
    """Of a study that ran twice, the second time counts."""
    for name in ("runs", "links", *(["looks"] if senses(first) else [])):
        before, after = getattr(first, name), getattr(second, name)
        if "batch_drops" in second.runs:
            repeated = second.runs.variant[second.runs.batch_drops == 1]
            after = after[after.variant.isin(repeated)].reset_index(drop=True)
        columns = before.columns.drop("variant")
        # Padding to a batch's widest precoder may change a score's last bit.
        if not before[columns].round(9).equals(after.reindex(columns=columns).round(9)):
            cause = next(iter(failed_runs(second).reason), "the results differ")
            advice = "draw random numbers from self.rng alone, and keep state on self"
            return Finding(
                "FAIL", subject, f"\n{cause}\nTo mend: {advice}, not in a class or module."
            )
    return Finding("ok", subject)
