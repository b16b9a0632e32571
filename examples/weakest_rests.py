"""A selector: the AP with the weakest best user sleeps, and the next weakest listens."""

import numpy as np

from cfisac_ray import (
    LISTEN,
    SLEEP,
    TRANSMIT,
    Message,
    SelectionAccessPoint,
    SelectionServer,
    Selector,
)


class Gain(Message):
    best_db: float


class Role(Message):
    role: int


class Reporting(SelectionAccessPoint):
    def start(self):
        return Gain(10 * np.log10(self.local.large_scale_gain.max()))

    def receive(self, order):
        self.role = order.role


class Resting(SelectionServer):
    def receive(self, reports):
        self.finish()
        if len(reports) < 3:
            return None  # too few to spare one, so all keep their roles
        ranked = sorted(reports, key=lambda ap: reports[ap].best_db)
        roles = [SLEEP, LISTEN] + [TRANSMIT] * (len(ranked) - 2)
        return {ap: Role(role) for ap, role in zip(ranked, roles, strict=True)}


class WeakestRests(Selector):
    access_point, server = Reporting, Resting
