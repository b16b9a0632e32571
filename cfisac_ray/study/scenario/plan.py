"""Everything that a study will run, checked before anything is started or written."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from cfisac_ray.errors import InputError
from cfisac_ray.fronthaul.settings import LinkSettings
from cfisac_ray.phases.scores.user_scores import Score
from cfisac_ray.study.plugins.kinds import UPLINK
from cfisac_ray.study.plugins.loading import Plugins
from cfisac_ray.study.scenario import all_protocols, keys
from cfisac_ray.study.scenario.keys import Point
from cfisac_ray.study.scenario.loading import Document, accepted, load_scenario, plain
from cfisac_ray.study.scenario.parameter_files import anchor_files
from cfisac_ray.study.scenario.report_settings import check_columns
from cfisac_ray.study.scenario.schema import CHANNEL_MODELS, Scenario
from cfisac_ray.study.scenario.scores import make_score
from cfisac_ray.study.scenario.sweep_point import SweepPoint, SweepPointMaker, check_keys
from cfisac_ray.study.scenario.uplink import with_uplink
from cfisac_ray.study.scenario.validation_errors import input_error
from cfisac_ray.study.scenario.variant import Draft, Variant, draft_of, make_variant

MAX_RUNS = 100_000_000


@dataclass(frozen=True)
class Plan:
    name: str
    document: Document  # as given, with labels, overrides and absolute paths
    sweep_keys: list[str]
    sweep_points: list[SweepPoint]
    variants: list[Variant]  # by protocol, then by sweep point
    scores: list[Score]
    plugins: Plugins


def make_plan(source: Any, overrides: Mapping[str, Any] = {}) -> Plan:
    loaded, plugins = load_scenario(source), Plugins()
    here = Path.cwd()  # now, since importing a plug-in may change it
    try:
        keys.label_protocols(loaded.document)
        document = keys.anchored("", loaded.document, loaded.directory)
        anchor_files(document, loaded.directory, plugins)
        for key, value in overrides.items():
            setting = accepted("", {key: value})
            keys.label_protocols(setting)  # a label is the name as it was typed
            value = keys.anchored(key, setting[key], here)
            all_protocols.override(document, key, value, plugins)
            keys.label_protocols(document)
        return _plan(loaded.name, document, anchor_files(document, here, plugins), plugins)
    except InputError as error:
        raise InputError(f"{loaded.origin}: {error}") from error.__cause__


def validated(document: Document) -> Scenario:
    try:
        return Scenario.model_validate(document)
    except ValidationError as error:
        raise input_error(error, Scenario, CHANNEL_MODELS) from None


def _drafts(
    document: Document, points: list[Point], sweep_keys: list[str], plugins: Plugins
) -> tuple[dict[str, Scenario], list[tuple[str, Draft, Point]]]:
    """The distinct scenarios by a key, and each variant with that key and its swept values."""
    for_all = all_protocols.swept_for_all(document, plugins)
    paths = {key: keys.owner_of(document, key) for key in sweep_keys if key not in for_all}

    def settings_of(owner: int | None, settings: BaseModel) -> Point:
        return {key: _value(settings, path) for key, (of, path) in paths.items() if of == owner}

    scenarios: dict[str, Scenario] = {}
    # By the protocol's number, the shared settings and its own, so that each runs once.
    drafts: dict[tuple[int, str, str], tuple[str, Draft, Point]] = {}
    for point in points:
        scenario = validated(keys.at_point(document, point))
        listed = enumerate(scenario.protocols)
        kinds = {plugins.load_any(x.name, f"protocols[{at}].name").kind for at, x in listed}
        scenario = with_uplink(scenario) if UPLINK in kinds else scenario
        shared = settings_of(None, scenario)
        scenarios.setdefault(key := repr(shared), scenario)
        for number, entry in enumerate(scenario.protocols):
            names = {each: each.partition(".")[2] for each in for_all if number in for_all[each]}
            given = {name: point[each] for each, name in names.items() if each in point}
            draft = draft_of(entry.model_copy(update=given), number, plugins)
            own = settings_of(number, draft.parameters)
            own |= {each: _value(draft.parameters, [name]) for each, name in names.items()}
            own |= {each: point[each] for each in own if each in point}
            drafts.setdefault((number, key, _alike(own)), (key, draft, shared | own))
    return scenarios, [drafts[place] for place in sorted(drafts, key=lambda place: place[0])]


def _plan(name: str, document: Document, file_keys: set[str], plugins: Plugins) -> Plan:
    points = keys.sweep_points(document)
    sweep_keys = list(dict.fromkeys(key for point in points for key in point))
    # Mistakes in keys are all found before any channel is read or drawn.
    scenarios, drafts = _drafts(document, points, sweep_keys, plugins)
    for scenario in scenarios.values():
        check_keys(scenario)
    references = enumerate(scenario.scores)
    scores = [make_score(each, f"scores[{number}]", plugins) for number, each in references]

    maker = SweepPointMaker(plugins, [draft.program for _, draft, _ in drafts])
    sweep_points = {
        key: maker.make(index, scenario) for index, (key, scenario) in enumerate(scenarios.items())
    }
    programs = [draft.program for _, draft, _ in drafts]
    programs += [each for point in sweep_points.values() for each in point.programs]
    has_plugins = bool(scores) or not all(each.is_built_in for each in programs)
    check_columns(scenario.report, has_plugins, [*Scenario.model_fields])
    shown = keys.without_folders([point for _, _, point in drafts], file_keys)
    variants = [
        make_variant(index, draft, sweep_points[key], shown[index])
        for index, (key, draft, _) in enumerate(drafts)
    ]
    runs = sum(each.sweep_point.drops * each.sweep_point.scenario.realizations for each in variants)
    if runs > MAX_RUNS:
        raise InputError(f"drops: the study has {runs:,} runs; the limit is {MAX_RUNS:,}")
    return Plan(name, document, sweep_keys, list(sweep_points.values()), variants, scores, plugins)


def _alike(point: Point) -> str:
    """The same text for 15 and 15.0."""
    return repr([int(x) if isinstance(x, float) and x.is_integer() else x for x in point.values()])


def _value(settings: BaseModel, path: list[str]) -> Any:
    """What a key came to, be it swept, given or left at its default."""

    def step(owner: Any, part: str) -> Any:
        if type(owner) is LinkSettings and part not in owner.model_fields_set:
            return None  # a single link has no defaults of its own
        return owner.get(part) if isinstance(owner, Mapping) else getattr(owner, part, None)

    return plain(reduce(step, path, settings))
