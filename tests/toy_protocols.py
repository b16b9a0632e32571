"""Small protocols whose traffic can be worked out by hand."""

import numpy as np
from pydantic import BaseModel

from cfisac_ray import AccessPoint, CentralServer, Message, Protocol


class Blob(Message):
    """`n` booleans take n + 3 bytes up to n = 127, and n + 4 from there to 16,383."""

    bits: np.ndarray


def blob(size):
    return Blob(np.zeros(size - (3 if size <= 130 else 4), bool))


class Matched(AccessPoint):
    def start(self):
        beams = np.hstack([self.local.channel.conj().T, self.local.steering.T])
        self.precoder = beams * np.sqrt(self.local.max_power) / np.linalg.norm(beams)


class EchoAccessPoint(Matched):
    def start(self):
        super().start()
        return blob(self.parameters.size)

    def receive(self, message):
        self.record(heard=1)
        return blob(self.parameters.size) if len(message.bits) else None


class EchoServer(CentralServer):
    def start(self):
        self.round = 0

    def receive(self, reports):
        self.round += 1
        self.record(heard=len(reports))
        if self.round == self.parameters.rounds:
            self.finish()
            return blob(3)
        return blob(4)


class Echo(Protocol):
    """Each round is `size` bytes up; 4 bytes down ask for another, and 3 end the run."""

    access_point = EchoAccessPoint
    server = EchoServer

    class Parameters(BaseModel):
        size: int = 10
        rounds: int = 1
