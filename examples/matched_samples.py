"""An uplink scheme: the APs send matched samples, and the CS undoes the users' interference."""

import numpy as np

from cfisac_ray import Message, Uplink, UplinkAccessPoint, UplinkServer


class Gram(Message):  # not data, so it stays precise however coarse the samples are
    matrix: np.ndarray  # (K, K)


class Matched(Message, data=True):  # so it travels in uplink.number_format
    samples: np.ndarray  # (K, T): gram @ symbols, plus noise whose covariance is the gram too


class Ap(UplinkAccessPoint):
    def listen(self, samples):
        channel = self.local.channel  # (K, M): the samples are channel.T @ symbols plus noise
        noise = self.local.error_covariance.sum(0) + np.eye(len(samples))
        matching = (channel @ np.linalg.inv(noise)).conj()
        return [Gram(matching @ channel.T), Matched(matching @ samples)]


class Server(UplinkServer):
    def prepare(self, reports):  # once a drop
        self.grams = {}  # by block and AP

    def receive(self, reports):  # twice a block, since each AP sends two messages
        if grams := {ap: each.matrix for ap, each in reports.items() if isinstance(each, Gram)}:
            self.grams = {(self.block, ap): each for ap, each in grams.items()}
        elif heard := [ap for ap in reports if (self.block, ap) in self.grams]:  # none was lost
            self.combine({ap: (self.grams[self.block, ap], reports[ap].samples) for ap in heard})

    def combine(self, pairs):
        gram, samples, rounding = 0, 0, 0
        for ap, (own, matched) in pairs.items():
            gram, samples = gram + own, samples + matched
            rounding += self.network.rounding_noise[ap] * np.diag(own @ own + own).real
        # Each estimate's variance counts in what the links' rounding has added.
        error = np.linalg.inv(gram + np.eye(len(gram)))
        self.declare(error @ samples, abs(np.diag(error)) + abs(error) ** 2 @ rounding)


class MatchedSamples(Uplink):
    access_point, server = Ap, Server
