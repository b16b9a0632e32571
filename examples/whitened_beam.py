"""A sensing scheme of one number a look: the energy in a beam, once the clutter is whitened.

With no target, each of a beam's T whitened samples has an exponential energy of mean 1. Their sum
over the receivers that were heard then has a gamma law, which gives the threshold. The scheme does
not locate, and one target's echo can raise a false alarm for another.
"""

import numpy as np
from scipy.special import gammaincc

from cfisac_ray import Inapplicable, Message, ReceiveAccessPoint, Sensing, SensingServer


class Whitening(Message):
    matrix: np.ndarray  # (T, T)


class Energies(Message):
    values: np.ndarray  # one for each target


class Receiver(ReceiveAccessPoint):
    def start(self):
        scene, self.whitening = self.scene, None
        toward = [scene.steering(cue[None], q)[0, self.index] for q, cue in enumerate(scene.cues)]
        self.beams = np.conj(toward)

    def receive(self, message):
        self.whitening = message.matrix

    def listen(self, echo):
        if self.whitening is None:  # it was lost on the way
            return None
        white = self.beams @ echo @ self.whitening.T
        return Energies(np.sum(np.abs(white) ** 2, axis=1))


class Server(SensingServer):
    def prepare(self, reports):
        if len(reports) < len(self.scene.transmitters):
            raise Inapplicable("a precoder was lost: set fronthaul.retries")
        precoders = np.array([report.precoder for report in reports.values()])
        factors = np.linalg.cholesky(self.scene.covariance(precoders))
        return {index: Whitening(np.linalg.inv(each)) for index, each in enumerate(factors)}

    def receive(self, reports):
        chance = np.ones(len(self.scene.cues))  # of as much energy with no target
        if reports:
            energy = sum(report.values for report in reports.values())
            chance = gammaincc(len(reports) * self.scene.snapshots, energy)
        self.declare(chance < self.scene.false_alarm, statistics=-chance)


class WhitenedBeam(Sensing):
    receiver = Receiver
    server = Server
