"""Only a receiver that can know the transmitters' signals has their direct paths cancelled."""

import numpy as np
import pandas as pd
import pytest

import cfisac_ray
from cfisac_ray import AccessPoint, Message, ReceiveAccessPoint, Sensing, SensingServer


class Hello(Message):
    pass


class OneAntenna(AccessPoint):
    def start(self):
        self.precoder = np.zeros((3, 2))
        self.precoder[0, 0] = np.sqrt(self.local.max_power)


class Receiver(ReceiveAccessPoint):
    def receive(self, message):
        pass

    def listen(self, echo):
        self.record(power=np.mean(abs(echo) ** 2))


class Silent(SensingServer):
    def receive(self, reports):
        self.declare(False)


class Telling(Silent):
    def prepare(self, reports):
        return Hello()


@pytest.mark.parametrize(
    ("server", "symbols", "is_cancelled"),
    [(Silent, "data", False), (Telling, "data", True), (Silent, "seeded", True)],
)
def test_a_receiver_that_knows_nothing_hears_them_by_friis(server, symbols, is_cancelled):
    scheme = type("Scheme", (Sensing,), {"receiver": Receiver, "server": server})
    scenario = {
        "drops": 1,
        "protocols": [OneAntenna],
        "network": {"aps": 2, "receive_aps": 1, "antennas": 3, "users": 1},
        "channel": {"model": "umi", "carrier_ghz": 3, "radar_cross_section_m2": 1e-6},
        "sensing": {"scheme": scheme, "symbols": symbols, "looks": 40},
    }
    results = cfisac_ray.run(scenario, backend="inline")
    samples, variant = results.path / "samples", results.scenario["provenance"]["variants"][0]
    places = pd.read_parquet(samples / "positions.parquet").set_index("kind")[["x_m", "y_m"]]
    distance = np.linalg.norm(places.loc["ap"] - places.loc["receiver"])
    gain = (299_792_458 / 3e9 / (4 * np.pi * distance)) ** 2
    direct = variant["max_power"] * gain / variant["noise_power"]
    heard = pd.read_parquet(samples / "traces.parquet").value.mean()
    assert direct > 100
    assert heard == pytest.approx(
        1 if is_cancelled else 1 + direct, rel=0.1 if is_cancelled else 0.01
    )
