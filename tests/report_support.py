"""Reading a report's blocks without saving them, and protocols that make awkward results."""

import numpy as np

from cfisac_ray.nodes import AccessPoint, Protocol
from cfisac_ray.report.blocks import Chart, Note, Table
from cfisac_ray.report.contents import contents
from cfisac_ray.report.style import Styles, report_style
from cfisac_ray.report.variants import Study

HOSTILE_LABELS = [
    "<script>window.hit=1</script>",
    '"><img src=x onerror="window.hit=1">',
    "=1+1",
    "$x^$",
    "_x",
    "../x",
    "{{ 7 * 7 }}",
    "分散 توزيع \U00010450",
    "w" * 300,
]


class Report:
    """The whole report, or the given parts of it."""

    def __init__(self, results, *parts):
        study = Study(results)
        styles = Styles(study.variants)
        with report_style():
            blocks = [block for part in parts for block in part(study, styles)]
            blocks += [] if parts else [block for _, block in contents(study, styles)]
        self.charts = {each.name: each for each in blocks if isinstance(each, Chart)}
        self.tables = {each.title: each for each in blocks if isinstance(each, Table)}
        self.notes = [each.text for each in blocks if isinstance(each, Note)]
        assert not [note for note in self.notes if "drawing it failed" in note]

    def lines(self, chart, panel=0):
        """The (x, y) of a panel's lines, by their names in the legend."""
        figure = self.charts[chart].figure
        names = [text.get_text().replace("\xa0", " ") for text in figure.legends[0].get_texts()]
        data = [np.array(line.get_data(), float) for line in figure.axes[panel].lines]
        return dict(zip(names, data, strict=True))

    def column(self, table, name):
        table = self.tables[table]
        return [row[list(table.header).index(name)] for row in table.rows]


class SilentAccessPoint(AccessPoint):
    def start(self):
        users, antennas = self.local.channel.shape
        self.precoder = np.zeros((antennas, users), complex)


class Silent(Protocol):
    """Transmits nothing, so its scores are −∞ dB."""

    access_point = SilentAccessPoint


class BrokenAccessPoint(AccessPoint):
    def start(self):
        raise ValueError("<b>no</b> luck")


class Broken(Protocol):
    access_point = BrokenAccessPoint


class TorchAccessPoint(SilentAccessPoint):
    def start(self):
        super().start()
        beam = self.local.steering.T * np.sqrt(self.local.max_power)
        self.precoder = np.hstack([self.precoder, beam])


class Torch(Protocol):
    """All power in a beam matched to the one target."""

    access_point = TorchAccessPoint
