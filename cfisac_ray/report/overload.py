"""Names the results that their links could not carry."""

from cfisac_ray.errors import InputError
from cfisac_ray.results.reader import Results, user_columns


def overloads(results: Results) -> list[str]:
    """A sentence for each protocol that puts more on some link than its rate."""
    provenance, runs = results.scenario["provenance"], results.runs
    # A user's score may have taken the column's place in runs.csv, but not in links.csv.
    if "link_load" not in user_columns(results, "runs.csv") and not (runs.link_load > 1).any():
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
    return sentences
