"""The figures of docs/assumptions.md."""

from cfisac_ray.report import published
from docs_tools.registry import part
from docs_tools.studies import keep_figure, run, summary
from docs_tools.text import fill, number

PAGE = "docs/assumptions.md"


@part
def without_pilots() -> None:
    powers_dbm = {"no-pilots": -100, "with-pilots": 20}
    scenario = {
        "protocols": ["local_mmse"],
        "drops": 20,
        "realizations": 50,
        "network": {"targets": 0, "receive_aps": 0},
        "channel": {"model": "umi", "pilots": {"length": 6}},
        "sweep": {"channel.pilots.power_dbm": list(powers_dbm.values())},
    }
    for name, power in powers_dbm.items():
        row = summary(run(scenario), "local_mmse", {"channel.pilots.power_dbm": power})
        fill(PAGE, name, number(row.se_bps_hz))


@part
def paper_fig1() -> None:
    results, errors = run("paper-fig1"), []

    def add(protocol: str, point: dict[str, float], theirs: tuple[float, ...]) -> None:
        ours = summary(results, protocol, point)
        errors.extend([ours.mean_sinr_db - theirs[0], ours.sensing_snr_db - theirs[1]])

    for (protocol, split), theirs in published.FIG1_LEFT.items():
        if protocol == "fixed_split":
            add(protocol, {"network.users": 6, "fixed_split.power_split": split}, theirs)
    for (users, floor), values in published.FIG1_RIGHT.items():
        add("splitopt", {"network.users": users, "splitopt.sinr_floor_db": floor}, values)

    for page in (PAGE, "README.md"):
        fill(page, "fig1-error", number(max(map(abs, errors)), 2))
    keep_figure(results, "paper-fig1-right", "paper-fig1-right")
