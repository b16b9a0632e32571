"""Runs the studies behind the manual's numbers, inline, and copies their figures into it."""

import hashlib
import shutil
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import pandas as pd
from PIL import Image

import cfisac_ray
from cfisac_ray import InputError, Results
from cfisac_ray.report.build import build_report
from docs_tools.text import ROOT

FOLDER = Path("build", "manual")
#: Set by `--reuse`. Otherwise each call of `python -m docs_tools` runs its studies afresh.
reuse_earlier_runs = False
_FINISHED: dict[Path, Results] = {}


def run(scenario: str | Mapping[str, Any], overrides: Mapping[str, Any] | None = None) -> Results:
    """Runs a built-in name, a TOML file relative to the repository, or a dict, at most once."""
    digest = hashlib.sha256(repr((scenario, overrides)).encode()).hexdigest()[:8]
    stem = Path(scenario).stem if isinstance(scenario, str) else "study"
    folder = ROOT / FOLDER / f"{stem}-{digest}"
    if folder not in _FINISHED:
        is_file = isinstance(scenario, str) and scenario.endswith(".toml")
        source = ROOT / str(scenario) if is_file else scenario
        results = _earlier_run(folder)
        if results is None:
            shutil.rmtree(folder, ignore_errors=True)
            results = cfisac_ray.run(
                source, folder, overrides=overrides, backend="inline", report=False
            )
        if results.summary.failed.any():
            raise RuntimeError(f"some runs in {folder} failed, so the manual cannot quote them")
        _FINISHED[folder] = results
    return _FINISHED[folder]


def _earlier_run(folder: Path) -> Results | None:
    try:
        return cfisac_ray.load(folder) if reuse_earlier_runs else None
    except InputError:
        return None


def rows(
    table: pd.DataFrame, protocol: str, point: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The rows of one protocol that have these values of the swept keys."""
    chosen = table[table.protocol == protocol]
    for key, value in (point or {}).items():
        chosen = chosen[chosen[key] == value]
    if chosen.empty:
        raise LookupError(f"no row of {protocol} has {point}")
    return chosen


def summary(results: Results, protocol: str, point: Mapping[str, Any] | None = None) -> pd.Series:
    """The one row of the summary for a protocol and a sweep point."""
    [(_, row)] = rows(results.summary, protocol, point).iterrows()
    return row


def keep_figure(results: Results, figure: str, image: str) -> None:
    """Copies figures/FIGURE.png of the study's report to docs/images/IMAGE.png."""
    keep_image(_figures_of(results) / f"{figure}.png", image)


def keep_image(png: Path | BinaryIO, image: str) -> None:
    """Saves docs/images/IMAGE.png with 256 colours, which keeps the repository small."""
    with Image.open(png) as picture:
        few_colours = picture.convert("RGB").quantize(dither=Image.Dither.NONE)
    few_colours.save(ROOT / "docs" / "images" / f"{image}.png", optimize=True)


@cache
def _figures_of(results: Results) -> Path:
    shutil.rmtree(results.path / "figures", ignore_errors=True)
    build_report(results)
    return results.path / "figures"
