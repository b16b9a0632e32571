"""The estimators of a batch's drops, in a form that is quick to cut by AP and to send."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cfisac_ray.radio.estimation import Estimator, FixedErrorEstimator
from cfisac_ray.radio.fading import Fading


@dataclass(frozen=True)
class Estimators:
    """Simple ones are held as one whose arrays have a first axis of drops. Pickling an object for
    each drop would take half as long as drawing it."""

    held: Estimator | Sequence[Estimator]

    @classmethod
    def of_drops(cls, estimators: Sequence[Estimator]) -> "Estimators":
        first = estimators[0]
        if not all(_is_simple_like(first, each) for each in estimators):
            return cls(estimators)
        fadings = [each.fading for each in estimators if each.fading is not None]
        fading = None
        if fadings:
            mean = np.array([each.mean for each in fadings])
            variance = np.array([each.variance for each in fadings])
            fading = Fading(mean, variance, fadings[0].row_norm)
        return cls(replace(first, gain=np.array([each.gain for each in estimators]), fading=fading))

    def of_aps(self, part: slice) -> "Estimators":
        if isinstance(self.held, Estimator):
            return Estimators(self.held.of_ap((slice(None), part)))
        return Estimators([each.of_ap(part) for each in self.held])

    def of_ap(self, drop_offset: int, ap_offset: int) -> Estimator:
        if isinstance(self.held, Estimator):
            return self.held.of_ap((drop_offset, ap_offset))
        return self.held[drop_offset].of_ap(ap_offset)


def _is_simple_like(first: Estimator, other: Estimator) -> bool:
    """Whether it has white fading or none, no pilots, and the same form as the first."""
    if type(other) is not type(first) or type(other) not in (Estimator, FixedErrorEstimator):
        return False
    if first.fading is None or other.fading is None:
        return first.fading is other.fading
    return other.fading.scatter is None and other.fading.row_norm == first.fading.row_norm
