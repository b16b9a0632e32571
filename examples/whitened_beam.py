"""A sensing scheme of one number a look: the energy in a beam, once the clutter is whitened.

With no target, each of a beam's T whitened samples has an exponential energy of mean 1. Their sum
over the receivers that were heard then has a gamma law, which gives the threshold. Other targets
count as clutter. The scheme does not locate.
"""

import numpy as np
from scipy.special import gammaincc

from cfisac_ray import Inapplicable, Message, ReceiveAccessPoint, Sensing, SensingServer


class Whitening(Message):
    matrices: np.ndarray  # (Q, T, T): one for each target


class Energies(Message):
    values: np.ndarray  # one for each target


class Receiver(ReceiveAccessPoint):
    def start(self):
        scene, self.whitening = self.scene, None
        toward = [scene.steering(cue[None], q)[0, self.index] for q, cue in enumerate(scene.cues)]
        self.beams = np.conj(toward)

    def receive(self, message):
        self.whitening = message.matrices

    def listen(self, echo):
        if self.whitening is None:  # it was lost on the way
            return None
        white = np.einsum("qtu,qu->qt", self.whitening, self.beams @ echo)
        return Energies(np.sum(np.abs(white) ** 2, axis=1))


def disturbance(scene, precoders, target):
    """(receivers, T, T): noise, clutter, and what the beam lets through of the other targets."""
    covariance, beams = scene.covariance(precoders), scene.steering(scene.cues[[target]], target)
    for other in range(len(scene.cues)):
        if other != target:  # it may be in any cell of its square, so take the mean
            steering, waveforms = scene.paths(precoders, scene.cells(other), other)
            echoes = np.vecdot(beams, steering)[..., None, None] * waveforms
            covariance += (echoes.mT @ echoes.conj()).mean(axis=0)
    return covariance


class Server(SensingServer):
    def prepare(self, reports):
        if len(reports) < len(self.scene.transmitters):
            raise Inapplicable("a precoder was lost: set fronthaul.retries")
        precoders = np.array([report.precoder for report in reports.values()])
        by_target = [disturbance(self.scene, precoders, q) for q in range(len(self.scene.cues))]
        factors = np.linalg.cholesky(np.stack(by_target, axis=1))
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
