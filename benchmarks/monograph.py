"""The monograph's six schemes at its full size: 100 APs of 4 antennas, and 40 users."""

import tomllib

import numpy as np

from benchmarks import book_numpy
from benchmarks.harness import Study, benchmark, repeated, seconds, show, show_ratio
from benchmarks.scale import watched
from cfisac_ray.study.scenario.loading import built_in_scenarios
from cfisac_ray.study.scenario.plan import make_plan

DRAWS = 200


def _scenario(realizations):
    """One drop, with the monograph's clusters."""
    scenario = tomllib.loads(built_in_scenarios()["book-fig6"].read_text("utf-8"))
    return scenario | {"drops": 1, "realizations": realizations, "sweep": {}}


def _script(realizations):
    """On the study's own drop. Returns each scheme's mean spectral efficiency."""
    point = make_plan(_scenario(1)).sweep_points[0]
    drop, pilots = point.source.drop(point.scenario.seed, 0), point.scenario.channel.pilots
    gain, covariance = (
        each / drop.noise_power for each in (drop.large_scale_gain, drop.fading.covariance)
    )
    powers = point.network.pilot_power, drop.max_power
    setup = book_numpy.Setup(gain, covariance, pilots.length, *powers)
    by_user = book_numpy.spectral_efficiencies(
        setup, np.random.default_rng(0), realizations, DRAWS, pilots.data_share
    )
    return {name: each.mean() for name, each in by_user.items()}


def _against_numpy(realizations, repeats):
    Study(_scenario(2) | {"protocols": ["lp_mmse"]})
    means = {}
    studies, script = repeated(
        lambda: Study(_scenario(realizations)),
        lambda: seconds(lambda: means.update(_script(realizations))),
        repeats=repeats,
    )
    ours = studies[0].summary.set_index("protocol").se_bps_hz
    differences = [abs(ours[name] - mean) for name, mean in means.items()]
    show("largest difference in a scheme's mean", [max(differences)], "bit/s/Hz")
    show("study", [each.seconds for each in studies], "s")
    show("script", script, "s")
    show_ratio(
        "time of the study over that of the script",
        [each.seconds for each in studies],
        script,
        at_most=3,
    )


@benchmark
def book_speed():
    """One drop of `book-fig6` with 200 realizations, inline, compared with a plain NumPy script."""
    _against_numpy(200, repeats=3)


@benchmark
def book_speed_1000():
    """The same as `book_speed`, but with the monograph's 1,000 realizations, and timed once."""
    _against_numpy(1000, repeats=1)


@benchmark
def book_memory():
    """The peak memory of `p_mmse` and `lp_mmse` in `book-fig6`, inline."""

    def peak(drops, realizations):
        settings = [f"drops={drops}", f"realizations={realizations}", "network.clusters=pilots"]
        # Protocols run one after another, so one of each kind reaches the peak.
        settings += ['protocols=["p_mmse", "lp_mmse"]']
        flags = [word for setting in settings for word in ("--set", setting)]
        return [watched("book-fig6", "--backend", "inline", *flags)[1]["all"]]

    few, many = peak(2, 100), peak(8, 100)
    show("2 drops of 100 realizations", few, "MB", 1e-6)
    show("8 drops", many, "MB", 1e-6)
    show_ratio("growth of memory", many, few, at_most=1.25)
    show_ratio("2 drops of 1,000 realizations, GB", peak(2, 1000), [1e9], at_most=4)
