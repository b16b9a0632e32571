"""An uplink scheme: the APs send matched samples, and the CS undoes the users' interference."""

import numpy as np

from cfisac_ray import Message, Uplink, UplinkAccessPoint, UplinkServer


class Matched(Message, data=True):  # so it travels in uplink.number_format
    samples: np.ndarray  # (K, T)
    gram: np.ndarray  # (K, K); rounded like the samples, so it may cease to be positive definite


class Ap(UplinkAccessPoint):
    def listen(self, samples):
        channel = self.local.channel  # (K, M): the samples are channel.T @ symbols plus unit noise
        return Matched(channel.conj() @ samples, channel.conj() @ channel.T)


class Server(UplinkServer):
    def receive(self, reports):
        gram = np.eye(self.network.users, dtype=complex)
        samples = np.zeros((self.network.users, self.network.data_samples), complex)
        for report in reports.values():  # any that was lost is missing
            gram += report.gram
            samples += report.samples
        self.declare(np.linalg.solve(gram, samples))


class MatchedSamples(Uplink):
    access_point, server = Ap, Server
