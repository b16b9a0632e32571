"""The tables and figures of docs/paper.md: our results against the published ones."""

from collections import defaultdict

from cfisac_ray.report import published
from docs_tools.registry import part
from docs_tools.studies import keep_figure, run, summary
from docs_tools.text import fill, number, span, table

PAGE = "docs/paper.md"


@part
def paper_fig1() -> None:
    results, errors = run("paper-fig1"), defaultdict(list)

    def add(name: str, protocol: str, point: dict[str, float], theirs: tuple[float, ...]) -> None:
        ours = summary(results, protocol, point)
        errors[name].append((ours.mean_sinr_db - theirs[0], ours.sensing_snr_db - theirs[1]))

    for (protocol, split), theirs in published.FIG1_LEFT.items():
        if protocol == "fixed_split":
            point = {"network.users": 6, "fixed_split.power_split": split}
            add("Fixed splits of 0.2 and 0.8", protocol, point, theirs)
    for (users, floor), values in published.FIG1_RIGHT.items():
        point = {"network.users": users, "splitopt.sinr_floor_db": floor}
        add("SplitOpt, floors of 5 to 18 dB, 4 to 6 users", "splitopt", point, values)

    largest = {
        name: [max(map(abs, score)) for score in zip(*pairs, strict=True)]
        for name, pairs in errors.items()
    }
    lines = [[name, *(number(each, 2) for each in pair)] for name, pair in largest.items()]
    fill(PAGE, "fig1", table(["Points", "Mean SINR (dB)", "Sensing SNR (dB)"], lines))
    fill("README.md", "fig1-error", number(max(map(max, largest.values())), 2))
    for side in ("left", "right"):
        keep_figure(results, f"paper-fig1-{side}", f"paper-fig1-{side}")


@part
def paper_fig2() -> None:
    results, lines = run("paper-fig2"), []
    for label, values in (
        ("jointopt", published.FIG2_JOINTOPT),
        ("centralized", published.FIG2_CENTRALIZED),
    ):
        sinr_errors, sensing_errors = defaultdict(list), defaultdict(list)
        for (aps, antennas, users, weight), (sinr, sensing, _) in values.items():
            point = {"network.aps": aps, "network.users": users, f"{label}.tradeoff": weight}
            ours, case = summary(results, label, point), (f"{aps} × {antennas}", users)
            sinr_errors[case].append(ours.min_sinr_db - sinr)
            sensing_errors[case].append(ours.sensing_snr_db - sensing)
        lines += [
            [f"`{label}`", *case, span(errors, 2, True), span(sensing_errors[case], 2, True)]
            for case, errors in sinr_errors.items()
        ]
    header = ["Protocol", "APs × antennas", "Users", "Minimum SINR (dB)", "Sensing SNR (dB)"]
    fill(PAGE, "fig2", table(header, lines))
    excess = max(drawn - least for least, _, drawn in published.FIG2_JOINTOPT.values())
    fill(PAGE, "fig2-excess", number(excess))
    for side in ("left", "right"):
        keep_figure(results, f"paper-fig2-{side}", f"paper-fig2-{side}")


@part
def paper_table1() -> None:
    results, lines = run("paper-table1"), []
    iterations = summary(results, "jointopt").rounds - 1
    # The paper's counts for M = 10, K = 6 and one target.
    printed = {"centralized": "280", "splitopt": "4", "jointopt": number(7 * iterations)}
    for label in ("centralized", "splitopt", "jointopt", "subspace"):
        row = summary(results, label)
        per_ap = [number(row[name] / row.tx_aps) for name in ("scalars", "bytes", "wire_bytes")]
        lines.append([f"`{label}`", printed.get(label, "not listed"), *per_ap, number(row.rounds)])
    header = ["Protocol", "Scalars in Table I", "Scalars sent", "Payload bytes", "Wire bytes"]
    fill(PAGE, "table1", table([*header, "Rounds"], lines))
    keep_figure(results, "paper-table1", "paper-table1")
