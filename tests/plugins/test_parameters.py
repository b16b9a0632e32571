"""A plug-in's parameters, and the objective that it declares or that its floor implies."""

from typing import Literal

import numpy as np
import pytest
from pydantic import BaseModel, ConfigDict
from support import cfisac, run_inline
from toy_protocols import Matched

import cfisac_ray
from cfisac_ray import InputError, Objective, Protocol, SplitOpt


def with_objective(function):
    class Declaring(Matched):
        class Parameters(BaseModel):
            gamma_db: float = 50
            objective = function

    return Declaring


@pytest.mark.parametrize(
    ("objective", "cause"),
    [
        (lambda self: Objective(maximizes="min_sinr_db"), "unexpected keyword argument"),
        (lambda self: Objective(sinr_floor_db=self.gama_db), "no attribute 'gama_db'"),
        (lambda self: Objective(maximises="sensing_snr"), "did you mean 'sensing_snr_db'"),
        (lambda self: Objective(user_floors_db=[1, 2]), "it lists 2 values"),
    ],
)
def test_a_wrong_objective_is_an_error(objective, cause):
    with pytest.raises(InputError, match=cause):
        run_inline(with_objective(property(objective)), drops=1)


def test_a_method_declares_an_objective_as_a_property_does():
    protocol = with_objective(lambda self: Objective(sinr_floor_db=self.gamma_db))
    assert run_inline(protocol, drops=1).runs.status[0] == "floor_unmet"


def test_a_property_of_the_protocol_is_not_passed_over():
    class Misplaced(Protocol):
        access_point = Matched
        objective = property(lambda self: Objective(sinr_floor_db=50))

    with pytest.raises(InputError, match="belongs in the class Parameters"):
        run_inline(Misplaced)


@pytest.mark.parametrize(
    ("floor_db", "status"),
    [
        (50.0, "floor_unmet"),
        ([-90.0] * 5 + [50.0], "floor_unmet"),
        ([-90.0] * 6, "ok"),
        (None, "ok"),
    ],
)
def test_a_parameter_called_sinr_floor_db_is_the_floor(floor_db, status):
    class Floored(Matched):
        class Parameters(BaseModel):
            sinr_floor_db: float | list[float] | None = floor_db

    assert run_inline(Floored, drops=1).runs.status[0] == status


def test_the_users_objective_wins_over_an_inherited_one():
    class Stricter(SplitOpt):
        objective = Objective(maximises="sensing_snr_db", sinr_floor_db=50)

    class Floored(cfisac_ray.JointOpt):
        class Parameters(cfisac_ray.JointOpt.Parameters):
            sinr_floor_db: float = 50

    assert run_inline(Stricter, Floored, drops=1).runs.status.tolist() == ["floor_unmet"] * 2


def test_an_array_is_a_parameter_that_can_be_swept():
    class Scaled(Matched):
        class Parameters(BaseModel):
            model_config = ConfigDict(arbitrary_types_allowed=True)
            gains: np.ndarray | None = None

        def start(self):
            super().start()
            self.precoder = self.precoder * self.parameters.gains.mean()

    whole = run_inline({"name": Scaled, "gains": np.ones((2, 3))}, drops=1).runs
    swept = run_inline(Scaled, drops=1, sweep={"Scaled.gains": [np.ones(2), [0.1, 0.1]]}).runs
    assert (whole.sensing_snr_db[0] - swept.sensing_snr_db).tolist() == pytest.approx([0, 20])


class Shaped(Matched):
    class Parameters(BaseModel):
        window: Literal["hann", "none"] = "hann"


def test_none_is_a_choice_where_a_key_has_one(tmp_path):
    sets = ['protocols=["splitopt", "test_parameters:Shaped"]', "Shaped.window=none", "drops=1"]
    flags = [word for each in [*sets, "fronthaul.framing=none"] for word in ("--set", each)]
    result = cfisac("run", "demo", *flags, "--backend", "inline", "--no-report", "--out", tmp_path)
    assert result.exit_code == 0, result.output
    run = cfisac_ray.load(tmp_path).runs.iloc[0]
    assert run.wire_bytes == run.bytes_up + run.bytes_down > 0
