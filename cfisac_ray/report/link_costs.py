"""The wire bytes of single links, which runs.csv has only as payload."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from cfisac_ray.report.variants import Study, Variant
from cfisac_ray.results.statistics import describe

CS, BUSIEST = "cs_wire_bytes", "busiest_link_wire_bytes"
_DROPS_AT_ONCE = 100
_RUN = ["drop", "realization"]


def with_link_costs(study: Study, variant: Variant) -> Variant:
    """Adds the statistics of `CS` and `BUSIEST`, in both directions, over the scored runs."""
    starts = range(0, variant.facts["drops"], _DROPS_AT_ONCE)
    costs = pd.concat(_by_run(study, variant, start) for start in starts)
    runs = study.tables.of("runs", variant.facts, [])[_RUN]
    costs = runs.merge(costs, how="left", on=_RUN).fillna(0)
    drops = costs["drop"].to_numpy(int)
    found = {name: describe(costs[name].to_numpy(float), drops) for name in (CS, BUSIEST)}
    summary = replace(variant.summary, built_in=variant.summary.built_in | found)
    return replace(variant, summary=summary)


def _by_run(study: Study, variant: Variant, first_drop: int) -> pd.DataFrame:
    keys, drop = [*_RUN, "source", "destination"], pc.field("drop")
    is_wanted = (drop >= first_drop) & (drop < first_drop + _DROPS_AT_ONCE)
    messages = study.rows("messages.parquet", variant, [*keys, "wire_bytes"], is_wanted)
    links = messages.group_by(keys).aggregate([("wire_bytes", "sum")]).to_pandas()
    ends = np.sort(links[["source", "destination"]].to_numpy(str), axis=1)
    links[["source", "destination"]] = ends
    links = links.groupby(keys, as_index=False).wire_bytes_sum.sum()
    is_at_cs = (links.source == "cs") | (links.destination == "cs")
    links = links.assign(**{CS: links.wire_bytes_sum * is_at_cs, BUSIEST: links.wire_bytes_sum})
    return links.groupby(_RUN, as_index=False).agg({CS: "sum", BUSIEST: "max"})
