"""The networks on which the manual measures `stripe`, `wmmse` and the baselines."""

from typing import Any, NamedTuple


class Case(NamedTuple):
    channels: str
    transmit_aps: int
    antennas: int
    users: int
    drops: int
    targets: int = 1
    receivers: int = 1

    @property
    def sizes(self) -> str:
        return f"{self.transmit_aps:,}, {self.antennas}, {self.users}"

    def scenario(self, protocols: list[Any]) -> dict[str, Any]:
        network = {
            "aps": self.transmit_aps + self.receivers,
            "receive_aps": self.receivers,
            "antennas": self.antennas,
            "users": self.users,
            "targets": self.targets,
        }
        channel = _CHANNELS[self.channels]
        return {"drops": self.drops, "network": network, "channel": channel, "protocols": protocols}


_CHANNELS: dict[str, dict[str, Any]] = {
    "`paper`": {"model": "paper"},
    "`umi`": {"model": "umi"},
    "`umi` grid": {"model": "umi", "layout": "grid"},
    "`umi` grid, 10 dBm": {"model": "umi", "layout": "grid", "power_dbm": 10},
}
FULL_RANK = Case("`paper`", 3, 10, 6, drops=20)
LOW_RANK = Case("`paper`", 10, 3, 6, drops=20)
URBAN_GRID = Case("`umi` grid", 14, 8, 6, drops=20, receivers=2)
