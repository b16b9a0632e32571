"""Names the results that their links could not carry, or that a reserve for data held up."""

import pandas as pd

from cfisac_ray.errors import InputError
from cfisac_ray.results.reader import Results, user_columns


def overloads(results: Results) -> list[str]:
    """A sentence for each protocol that overloads a link, and one on any reserve for data."""
    provenance, runs = results.scenario["provenance"], results.runs
    # A user's score may have taken the column's place in runs.csv, but not in links.csv.
    may_exceed = "link_load" in user_columns(results, "runs.csv") or (runs.link_load > 1).any()
    splits = [(each["fronthaul"].get("data") or {}).get("split") for each in provenance["variants"]]
    with_reserve = [number for number, split in enumerate(splits) if split == "bits"]
    if not may_exceed and not with_reserve:
        return []
    try:
        links = results.links
    except InputError as error:
        return [f"The load of the links cannot be checked: {error}"]
    sentences = []
    for label, own in links[links.link_load > 1].groupby("protocol", sort=False):
        worst = own.loc[own.link_load.idxmax()]
        count = len(own.drop_duplicates(["variant", "drop", "realization"]))
        point = provenance["variants"][worst.variant]["point"]
        where = "".join(f", {key} = {value}" for key, value in point.items())
        sentences.append(
            f"{label}: the fronthaul cannot carry {count:,} of its "
            f"{(runs.protocol == label).sum():,} runs. The load is up to {worst.link_load:.3g} "
            f"times a link's rate ({worst.source} to {worst.destination}{where})."
        )
    return sentences + _reserve(links[links.variant.isin(with_reserve) & (links.messages > 0)])


def _reserve(links: pd.DataFrame) -> list[str]:
    """The load shows the users' real rates, which may be far below what was set aside for them."""
    if links.empty:
        return []
    least = links.loc[links.spare_gbps.idxmin()]
    return [
        'Under the split "bits", links set fronthaul.data.reserved_bps_hz aside for each user '
        f"while a protocol runs. That left messages as little as {least.spare_gbps:.3g} Gbit/s "
        f"({least.source} to {least.destination})."
    ]
