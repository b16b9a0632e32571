"""The `[report]` table of a scenario."""

from typing import Literal

from pydantic import Field

from cfisac_ray.settings import Settings


class ReportSettings(Settings):
    figures: tuple[
        Literal[
            "paper-fig1",
            "paper-fig2",
            "paper-table1",
            "overhead",
            "tradeoff",
            "wire-cost",
            "busiest-link",
            "book-fig6",
        ],
        ...,
    ] = Field((), description="drawn in addition to those that every report has")
