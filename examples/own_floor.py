from pydantic import BaseModel

from cfisac_ray import AccessPoint, Objective, sensing_beams, split_power, zero_forcing


class HalfAndHalf(AccessPoint):
    """Spends half its power on the users, and is judged against the floor `gamma_db`."""

    class Parameters(BaseModel):
        gamma_db: float = 10.0

        @property
        def objective(self):
            return Objective(maximises="sensing_snr_db", sinr_floor_db=self.gamma_db)

    def start(self):
        channel, steering = self.local.channel, self.local.steering
        beams = split_power(zero_forcing(channel), sensing_beams(channel, steering), 0.5)
        self.precoder = beams * self.local.max_power**0.5
