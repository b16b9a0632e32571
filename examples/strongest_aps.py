"""A selector: of the APs that may transmit, those that reach the users best do so."""

import numpy as np

from cfisac_ray import TRANSMIT, Message, SelectionAccessPoint, SelectionServer, Selector


class Gain(Message):
    mean_db: float


class Rest(Message):
    pass


class Ap(SelectionAccessPoint):
    def start(self):
        if self.role & TRANSMIT:  # the listeners stay as they are
            return Gain(np.mean(10 * np.log10(self.local.large_scale_gain)))
        return None

    def receive(self, message):
        self.role &= ~TRANSMIT


class Server(SelectionServer):
    def receive(self, reports):
        self.finish()
        ranked = sorted(reports, key=lambda ap: -reports[ap].mean_db)
        return dict.fromkeys(ranked[self.goal.transmit_aps :], Rest())


class StrongestAps(Selector):
    access_point, server = Ap, Server
