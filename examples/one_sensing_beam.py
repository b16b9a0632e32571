"""SplitOpt with one sensing beam for all targets, in place of one for each."""

import numpy as np

from cfisac_ray import SplitOpt


class OneBeamAccessPoint(SplitOpt.access_point):
    def sensing_beams(self):
        by_target = super().sensing_beams() * np.sqrt(self.local.sensing_gain)
        directions, _, _ = np.linalg.svd(by_target, full_matrices=False)
        return directions[:, :1]


class OneSensingBeam(SplitOpt):
    access_point = OneBeamAccessPoint
