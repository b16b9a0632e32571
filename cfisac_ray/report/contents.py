"""The parts of a report, in order."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from cfisac_ray.report.beams import beam_patterns
from cfisac_ray.report.blocks import Block, Chart, attempt
from cfisac_ray.report.book import book_fig6
from cfisac_ray.report.compute_time import compute_times
from cfisac_ray.report.network_map import network_map
from cfisac_ray.report.paper import paper_fig1, paper_fig2, paper_table1
from cfisac_ray.report.plots import asked_plots
from cfisac_ray.report.presets import (
    busiest_link,
    distributions,
    energy,
    overhead,
    quality_against_bytes,
    quality_by_round,
    sweep_curves,
    tradeoff,
)
from cfisac_ray.report.sensing import sensing
from cfisac_ray.report.sequence import sequence_diagram
from cfisac_ray.report.style import Styles
from cfisac_ray.report.summary import detail_tables, scores_table, trouble_blocks
from cfisac_ray.report.traces import recorded_traces
from cfisac_ray.report.uplink import uplink_bits
from cfisac_ray.report.variants import Study
from cfisac_ray.report.wire_cost import wire_cost

#: What a note calls a part of the report, and the function that makes it.
Part = tuple[str, Callable[[Study, Styles], Iterator[Block]]]

_ASKED = "This study's figures"
_EXTRA_FIGURES = {
    "paper-fig1": paper_fig1,
    "paper-fig2": paper_fig2,
    "paper-table1": paper_table1,
    "overhead": overhead,
    "tradeoff": tradeoff,
    "wire-cost": wire_cost,
    "busiest-link": busiest_link,
    "book-fig6": book_fig6,
    "uplink-bits": uplink_bits,
    "energy": energy,
}


def contents(study: Study, styles: Styles) -> Iterator[tuple[str, Block]]:
    """Each block under its heading, one at a time, so that only one figure is in memory."""
    for heading, parts in _outline(study).items():
        for name, make in parts:
            blocks = make(study, styles)
            while block := attempt(name, next, blocks, None):
                if heading == _ASKED and isinstance(block, Chart):
                    block = replace(block, is_stretched=True)
                yield heading, block


def _outline(study: Study) -> dict[str, list[Part]]:
    asked = dict.fromkeys(study.results.scenario.get("report", {}).get("figures", ()))
    return {
        "Warnings": [("warnings", trouble_blocks)],
        _ASKED: [
            ("your plots", asked_plots),
            *((name, _EXTRA_FIGURES[name]) for name in asked if name in _EXTRA_FIGURES),
        ],
        "Summary": [
            ("scores", scores_table),
            ("quality against bytes", quality_against_bytes),
            ("details", detail_tables),
        ],
        "Sensing": [("sensing", sensing)],
        "Sweep": [("the sweep", sweep_curves)],
        "Distributions": [("CDFs", distributions)],
        "Rounds": [("quality by round", quality_by_round), ("traces", recorded_traces)],
        "Compute time": [("compute times", compute_times)],
        "One drop": [
            ("the map", network_map),
            ("beam patterns", beam_patterns),
            ("the sequence diagram", sequence_diagram),
        ],
    }
