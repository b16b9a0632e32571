"""`*.sinr_floor_db`, in `--set` and in a sweep."""

import pytest

import cfisac_ray
from cfisac_ray import InputError

FLOOR = "*.sinr_floor_db"
PROTOCOLS = ["splitopt", "centralized", {"name": "stripe", "sinr_floor_db": 3}, "mr"]


def floors(overrides, **scenario):
    scenario = {"protocols": PROTOCOLS, "drops": 1, **scenario}
    results = cfisac_ray.run(scenario, overrides=overrides, backend="inline")
    variants = results.scenario["provenance"]["variants"]
    return [each["objective"]["sinr_floor_db"] for each in variants]


def test_set_reaches_the_protocols_that_have_a_floor_and_later_flags_win():
    assert floors({FLOOR: 7}) == [7, None, 7, None]
    assert floors({FLOOR: 7, "splitopt.sinr_floor_db": 9}) == [9, None, 7, None]


@pytest.mark.parametrize("key", [FLOOR, "splitopt.sinr_floor_db"])
def test_set_ends_a_sweep_over_it(key):
    assert floors({FLOOR: 7}, sweep={key: [1, 2]}) == [7, None, 7, None]


def test_a_sweep_is_one_axis_and_a_protocol_can_join_or_leave_it():
    assert floors({f"sweep.{FLOOR}": [1, 2]}) == [1, 2, None, 1, 2, None]
    changes = {"centralized.sinr_floor_db": 0, "stripe.sinr_floor_db": None}
    assert floors(changes, sweep={FLOOR: [1, 2]}) == [1, 2, 1, 2, None, None]


def test_a_protocol_labelled_with_a_star_keeps_its_keys():
    protocols = [{"name": "splitopt", "label": "*"}, "splitopt"]
    assert floors({FLOOR: 7}, protocols=protocols) == [7, 15]


@pytest.mark.parametrize(
    ("overrides", "sweep", "message"),
    [
        ({"*.sinr_floor": 1}, {}, "did you mean 'sinr_floor_db'"),
        ({"*.tradeoff": 1}, {}, "tradeoff is unset in every protocol"),
        ({FLOOR: "high"}, {}, "splitopt.sinr_floor_db: must be"),
        ({}, {FLOOR: [1], "stripe.sinr_floor_db": [2]}, "both set one parameter"),
        ({"stripe.sinr_floor_db": 2}, {FLOOR: [1]}, "would undo this"),
    ],
)
def test_mistakes_are_named(overrides, sweep, message):
    with pytest.raises(InputError, match=message):
        floors(overrides, sweep=sweep)
