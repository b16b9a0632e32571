"""Writes report.html and figures/ from a finished result folder. No plug-in is run."""

import base64
import io
import json
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from cfisac_ray.arrays import Integers
from cfisac_ray.report import words
from cfisac_ray.report.blocks import Block, Chart, Note, Table, attempt, csv_text
from cfisac_ray.report.contents import contents
from cfisac_ray.report.style import DPI, WIDE_IN, Styles, report_style
from cfisac_ray.report.variants import Study
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import file_stem
from cfisac_ray.results.layout import FIGURES_FOLDER, REPORT_FILE
from cfisac_ray.results.reader import Stored


@dataclass(frozen=True)
class Picture:
    """A chart that has been saved."""

    stem: str
    title: str
    caption: str
    png_base64: str
    has_numbers: bool
    is_wide: bool
    wide_stem: str = ""


def build_report(results: Stored) -> Path:
    """Writes the figures, then the page, and returns the page's path. It deletes nothing."""
    study = Study(results)
    with report_style():
        return write_page(
            results.path,
            contents(study, Styles(study.variants)),
            description=results.scenario.get("description", ""),
            extent=extent_of(study),
            packages=results.scenario["provenance"].get("packages", {}),
            settings={key: each for key, each in results.scenario.items() if key != "provenance"},
        )


def write_page(
    folder: Path,
    blocks: Iterable[tuple[str, Block]],
    *,
    description: str,
    extent: str,
    packages: Mapping[str, str | None],
    settings: Mapping[str, Any],
) -> Path:
    """Each block comes with its section's heading. Call it inside `report_style`."""
    stems: set[str] = set()
    sections: dict[str, list[Picture | Table | Note]] = {}
    for heading, block in blocks:
        saved = _save(block, folder, stems) if isinstance(block, Chart) else block
        sections.setdefault(heading, []).append(saved)
    page = _template().render(
        name=folder.name,
        description=description,
        extent=extent,
        sections=sections,
        figures_folder=FIGURES_FOLDER,
        packages=packages,
        scenario=json.dumps(settings, indent=2, ensure_ascii=False),
    )
    with atomically(folder / REPORT_FILE) as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
    return folder / REPORT_FILE


def _save(chart: Chart, folder: Path, taken: set[str]) -> Picture | Note:
    stems = []
    for name, figure in ((chart.name, chart.figure), (f"{chart.name}-wide", chart.wide)):
        if figure is None:
            continue
        rendered = attempt(f"“{chart.title}”", _rendered, figure)
        if isinstance(rendered, Note):
            return rendered
        images = rendered
        if chart.numbers and figure is chart.figure:
            images["csv"] = csv_text(chart.numbers).encode(errors="backslashreplace")
        stem = file_stem(name)
        while stem.lower() in taken:
            stem += "_"
        taken.add(stem.lower())
        stems.append(stem)
        for suffix, image in images.items():
            with atomically(folder / FIGURES_FOLDER / f"{stem}.{suffix}") as draft:
                draft.write_bytes(image)
    png = images["png"]
    if chart.is_stretched and chart.wide is None and chart.figure.get_figwidth() < WIDE_IN:
        stretched = attempt(f"“{chart.title}”", _stretched, chart.figure)
        png = png if isinstance(stretched, Note) else stretched
    shown, is_wide = base64.b64encode(png).decode(), chart.is_stretched or chart.wide is not None
    return Picture(
        stems[0], chart.title, chart.caption, shown, bool(chart.numbers), is_wide, *stems[1:]
    )


def _stretched(figure: Figure) -> bytes:
    """A PNG two columns wide, for the page alone."""
    width_in = figure.get_figwidth()
    figure.set_figwidth(WIDE_IN)
    figure.set_layout_engine("constrained")
    png = _png(_pixels(figure))
    figure.set_figwidth(width_in)
    return png


def _rendered(figure: Figure) -> dict[str, bytes]:
    """By file suffix."""
    # Laid out once, and not again for each format.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    with ThreadPoolExecutor(1) as beside:  # compressing takes a sixth of a report, and no GIL
        png, pdf = beside.submit(_png, _pixels(figure)), io.BytesIO()
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return {"png": png.result(), "pdf": pdf.getvalue()}


def _pixels(figure: Figure) -> Integers:
    """(height, width, 4)"""
    canvas = cast(FigureCanvasAgg, figure.canvas)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def _png(pixels: Integers) -> bytes:
    png = io.BytesIO()
    imsave(png, pixels.data, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    return png.getvalue()


def extent_of(study: Study) -> str:
    def span(key: str, noun: str) -> str:
        values = [cast(int, variant.facts.get(key)) for variant in study.variants]
        start = f"{min(values):,} to " if min(values) != max(values) else ""
        return start + words.counted(max(values), noun)

    aps = "AP" if any("selection" in each.facts for each in study.variants) else "transmit AP"
    models = dict.fromkeys(variant.facts["channel"]["model"] for variant in study.variants)
    shapes = (variant.facts["fronthaul"]["topology"] for variant in study.variants)
    topologies = dict.fromkeys(each if isinstance(each, str) else "as listed" for each in shapes)
    return (
        f"{span('tx_aps', aps)} of {span('antennas', 'antenna')}, "
        f"{span('users', 'user')}, {span('targets', 'target')}. Channels: {', '.join(models)}; "
        f"{span('drops', 'drop')} of {span('realizations', 'realization')}. "
        f"Fronthaul: {', '.join(topologies)}."
    )


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cfisac_ray.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["picture"] = lambda block: isinstance(block, Picture)
    environment.tests["table"] = lambda block: isinstance(block, Table)
    return environment.get_template("report.html.jinja")
