"""The tables and figures of docs/studies.md, one part for each built-in scenario."""

from collections.abc import Iterable, Sequence

import pandas as pd

from cfisac_ray.report.wire_cost import break_even
from docs_tools.registry import part
from docs_tools.studies import both_scores, keep_figure, rows, run, summary
from docs_tools.text import fill, number, percent, span, table


def show(name: str, header: Sequence[object], lines: Iterable[Sequence[object]]) -> None:
    fill("docs/studies.md", name, table(header, lines))


def bytes_per_link(runs: pd.DataFrame) -> float:
    return (runs.wire_bytes / runs.tx_aps).mean()


def busiest_link(links: pd.DataFrame) -> float:
    """Its wire bytes in both directions, as a mean over the drops."""
    ends = [frozenset(pair) for pair in zip(links.source, links.destination, strict=True)]
    by_link = links.assign(link=ends).groupby(["drop", "link"], sort=False).wire_bytes.sum()
    return by_link.groupby("drop").max().mean()


@part
def overhead_vs_aps() -> None:
    results, lines = run("overhead-vs-aps"), []
    for label in results.summary.protocol.unique():
        by_size = rows(results.runs, label).groupby("network.aps")
        small, large = (summary(results, label, {"network.aps": aps}) for aps in (4, 256))
        per_link = span((bytes_per_link(runs) for aps, runs in by_size if aps >= 4), 0)
        at_server = number(large.wire_bytes, 0)
        lines.append([f"`{label}`", per_link, at_server, both_scores(small), both_scores(large)])
    header = ["Protocol", "Wire bytes per link, 4 to 256 APs", "Wire bytes at the CS, 256 APs"]
    show("overhead-vs-aps", [*header, "Scores, 4 APs", "Scores, 256 APs"], lines)
    keep_figure(results, "overhead-aps", "overhead")


@part
def overhead_vs_antennas() -> None:
    results, lines = run("overhead-vs-antennas"), []
    points = [{"network.antennas": antennas} for antennas in (8, 128)]
    for label in ("splitopt", "jointopt", "subspace", "centralized", "stripe"):
        costs = [number(bytes_per_link(rows(results.runs, label, at)), 0) for at in points]
        scores = [both_scores(summary(results, label, at)) for at in points]
        lines.append([f"`{label}`", *costs, *scores])
    header = ["Protocol", "Wire bytes per link, 8 antennas", "128 antennas"]
    show("overhead-vs-antennas", [*header, "Scores, 8 antennas", "128 antennas"], lines)
    keep_figure(results, "overhead-antennas", "overhead-antennas")


@part
def tradeoff() -> None:
    results, floors = run("tradeoff"), (0, 10, 15, 17, 20)

    def cell(label: str, floor: int) -> str:
        own = rows(results.summary, label)
        at_floor = own[own[f"{label}.sinr_floor_db"] == floor]
        return "" if at_floor.empty else both_scores(at_floor.iloc[0])

    lines = [
        [f"`{label}`", *(cell(label, floor) for floor in floors)]
        for label in ("optimum", "stripe", "splitopt")
    ]
    show("tradeoff", ["Scores at a floor of", *(f"{floor} dB" for floor in floors)], lines)
    keep_figure(results, "tradeoff", "tradeoff")


@part
def lossy_fronthaul() -> None:
    results, lines = run("lossy-fronthaul"), []
    for label in results.summary.protocol.unique():
        cells = []
        for loss, retries in ((0, 0), (0.1, 0), (0.3, 0), (0.3, 2)):
            row = summary(results, label, {"fronthaul.loss": loss, "fronthaul.retries": retries})
            cells.append(f"{both_scores(row)} ({percent(row.ok / row.runs)})")
        lines.append([f"`{label}`", *cells])
    header = ["Scores (runs that are `ok`)", "No loss", "10% loss", "30% loss"]
    show("lossy-fronthaul", [*header, "30% loss, 2 retries"], lines)
    keep_figure(results, "sweep-fronthaul.loss", "lossy-fronthaul")


@part
def quantisation() -> None:
    key, results, lines = "fronthaul.number_format", run("quantisation"), []
    two_bits, formats = run("quantisation", {key: "bfp2"}), ("float32", "bfp8", "bfp6", "bfp4")
    for label in results.summary.protocol.unique():
        own = {name: summary(results, label, {key: name}) for name in formats}
        coarsest = summary(two_bits, label)
        lines.append(
            [
                f"`{label}`",
                *(number(row.min_sinr_db) for row in own.values()),
                f"{number(coarsest.min_sinr_db_median)} ({coarsest.zero_sinr})",
                percent(own["bfp8"].wire_bytes / own["float32"].wire_bytes),
            ]
        )
    header = ["Minimum SINR (dB)", *formats, "bfp2: median (outages)"]
    show("quantisation", [*header, "Wire bytes, bfp8 over float32"], lines)
    keep_figure(results, f"sweep-{key}", "quantisation")


@part
def wire_cost() -> None:
    results, blocks, lines = run("wire-cost"), (1, 2, 4, 16, 273), []
    for rival in ("centralized", "subspace"):
        crossings, shares, ratios = [], [], []
        for count in blocks:
            point = {"fronthaul.resource_blocks": count}
            own = rows(results.runs, "jointopt", point)
            cost = summary(results, rival, point).wire_bytes
            crossings.append(number(break_even(own.assign(iterations=own.rounds - 1), cost)))
            shares.append(percent((own.wire_bytes < cost).mean()))
            ratios.append(percent(own.wire_bytes.mean() / cost))
        lines += [
            [f"JointOpt's mean wire bytes over those of `{rival}`", *ratios],
            [f"Runs that are cheaper than `{rival}`", *shares],
            [f"Iterations at which it costs as much as `{rival}`", *crossings],
        ]
    show("wire-cost", ["Resource blocks", *blocks], lines)
    keep_figure(results, "wire-cost", "wire-cost")


@part
def urban() -> None:
    results = run("urban")
    lines = [
        [
            f"`{row.protocol}`",
            *map(number, (row.min_sinr_db, row.sensing_snr_db, row.sum_rate_bps_hz)),
            number(row.wire_bytes, 0),
            percent(row.ok / row.runs),
        ]
        for row in results.summary.sort_values("min_sinr_db", ascending=False).itertuples()
    ]
    header = ["Protocol", "Minimum SINR (dB)", "Sensing SNR (dB)", "Sum rate (bit/s/Hz)"]
    show("urban", [*header, "Wire bytes per run", "Runs that are `ok`"], lines)
    keep_figure(results, "quality", "urban")


@part
def cordis() -> None:
    results, lines = run("cordis"), []
    weakest_bound = summary(results, "best-weakest").sensing_bound_db
    for label in ("cordis_split", "cordis_admm", "split-repaired", "admm-repaired", "best-sum"):
        row = summary(results, label)
        lines.append(
            [
                f"`{label}`",
                number(row.rounds, 0),
                number(row.scalars / row.tx_aps, 0),
                percent(row.floor_met),
                percent((rows(results.runs, label).min_sinr_db >= 5).mean()),
                number(row.expected_min_sinr_db_median),
                number(row.sensing_gap_db, 2),
                number(weakest_bound - row.sensing_snr_db),
            ]
        )
    header = ["Protocol", "Rounds", "Scalars per AP", "Floor met", "True SINR at the floor"]
    header += ["Median expected SINR (dB)", "Gap, sum of targets (dB)", "Gap, weakest target (dB)"]
    show("cordis", header, lines)


@part
def mobility() -> None:
    results = run("mobility")
    speeds = {"Still": 0, "3 km/h (10 Hz)": 10, "30 km/h (97 Hz)": 97}
    for label, parameter, values in (
        ("stripe", "passes", (1, 2, 3, 4, 8)),
        ("jointopt", "max_iterations", (1, 2, 4, 8, 16)),
    ):
        lines = []
        for speed, doppler in speeds.items():
            points = [{"channel.doppler_hz": doppler, f"{label}.{parameter}": n} for n in values]
            sinrs = [summary(results, label, point).min_sinr_db for point in points]
            cells = [f"**{number(x)}**" if x == max(sinrs) else number(x) for x in sinrs]
            lines.append([speed, *cells])
        show(f"mobility-{label}", [f"`{label}` with `{parameter}` =", *values], lines)
    keep_figure(results, "sweep-stripe.passes", "mobility")


@part
def stripe_vs_star() -> None:
    results, lines = run("stripe-vs-star"), []
    for topology in ("chain", "star"):
        for label in ("stripe", "centralized"):
            points = [{"fronthaul.topology": topology, "network.aps": aps} for aps in (4, 128)]
            ends = [summary(results, label, point) for point in points]
            loads = [number(busiest_link(rows(results.links, label, at)), 0) for at in points]
            times = [number(1e3 * row.fronthaul_time_s) for row in ends]
            lines.append([f"`{label}`, {topology}", *loads, *times, number(ends[1].min_sinr_db, 2)])
    header = ["Protocol", "Wire bytes on the busiest link, 4 APs", "128 APs"]
    header += ["Time (ms), 4 APs", "128 APs", "Minimum SINR (dB), 128 APs"]
    show("stripe-vs-star", header, lines)
    keep_figure(results, "busiest-link-aps", "stripe-vs-star")


@part
def estimation_error() -> None:
    key, results, lines = "channel.pilots.length", run("estimation-error"), []
    for label in results.summary.protocol.unique():
        own = [summary(results, label, {key: length}) for length in (2, 5, 10)]
        cells = [f"{number(r.expected_min_sinr_db)} ({number(r.min_sinr_db)})" for r in own]
        lines.append([f"`{label}`", *cells, number(own[0].mean_rate_bps_hz, 2)])
    header = ["Expected (true) minimum SINR in dB", "2 pilots", "5 pilots", "10 pilots"]
    show("estimation-error", [*header, "Mean rate (bit/s/Hz), 2 pilots"], lines)
    keep_figure(results, f"sweep-{key}", "estimation-error")
