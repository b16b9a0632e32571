"""Writes report.html and figures/ from a finished result folder. No plug-in is run."""

import base64
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import jinja2
from matplotlib.figure import Figure

from cfisac_ray.report import words
from cfisac_ray.report.blocks import Chart, Note, Table, attempt
from cfisac_ray.report.contents import contents
from cfisac_ray.report.style import DPI, report_style, styles_for
from cfisac_ray.report.variants import Study
from cfisac_ray.results.atomic import atomically
from cfisac_ray.results.cells import file_stem
from cfisac_ray.results.layout import FIGURES_FOLDER, REPORT_FILE
from cfisac_ray.results.reader import Results


@dataclass(frozen=True)
class Picture:
    """A chart that has been saved."""

    stem: str
    title: str
    caption: str
    png_base64: str


def build_report(results: Results) -> Path:
    """Writes the figures, then the page, and returns the page's path. It deletes nothing."""
    study = Study(results)
    plots = results.scenario.get("report", {}).get("plots", [])
    styles, stems = styles_for(study, [json.dumps(plots, ensure_ascii=False)]), set[str]()
    sections: dict[str, list[Picture | Table | Note]] = {}
    with report_style(styles.fonts):
        for heading, block in contents(study, styles):
            saved = _save(block, results.path, stems) if isinstance(block, Chart) else block
            sections.setdefault(heading, []).append(saved)
    page = _template().render(
        name=results.path.name,
        description=results.scenario.get("description", ""),
        extent=_extent(study),
        aliases=styles.fonts.aliases,
        sections=sections,
        figures_folder=FIGURES_FOLDER,
        packages=results.scenario["provenance"].get("packages", {}),
        scenario=json.dumps(
            {key: value for key, value in results.scenario.items() if key != "provenance"},
            indent=2,
            ensure_ascii=False,
        ),
    )
    with atomically(results.path / REPORT_FILE) as draft:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
    return results.path / REPORT_FILE


def _save(chart: Chart, folder: Path, taken: set[str]) -> Picture | Note:
    images = attempt(f"“{chart.title}”", _rendered, chart.figure)
    if isinstance(images, Note):
        return images
    stem = file_stem(chart.name)
    while stem.lower() in taken:
        stem += "_"
    taken.add(stem.lower())
    for suffix, image in images.items():
        with atomically(folder / FIGURES_FOLDER / f"{stem}.{suffix}") as draft:
            draft.write_bytes(image)
    return Picture(stem, chart.title, chart.caption, base64.b64encode(images["png"]).decode())


def _rendered(figure: Figure) -> dict[str, bytes]:
    """By file suffix."""
    # Laid out once, and not again for each format.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    png, pdf = io.BytesIO(), io.BytesIO()
    figure.savefig(png, format="png", dpi=DPI)
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _extent(study: Study) -> str:
    def span(key: str, noun: str) -> str:
        values = [cast(int, variant.facts.get(key)) for variant in study.variants]
        start = f"{min(values):,} to " if min(values) != max(values) else ""
        return start + words.counted(max(values), noun)

    models = dict.fromkeys(variant.facts["channel"]["model"] for variant in study.variants)
    return (
        f"{span('tx_aps', 'transmit AP')} of {span('antennas', 'antenna')}, "
        f"{span('users', 'user')}, {span('targets', 'target')}. Channels: {', '.join(models)}; "
        f"{span('drops', 'drop')} of {span('realizations', 'realization')}."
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
