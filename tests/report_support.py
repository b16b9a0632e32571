"""Reading a report, and protocols that make awkward results."""

import html
import re
from unittest import mock

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from support import cfisac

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


def printed(results):
    """What `cfisac run` prints when it is repeated on these results."""
    flags = ("--out", results.path, "--backend", "inline", "--no-report")
    return cfisac("run", results.path / "scenario.json", *flags).stdout


class Page:
    """What `cfisac report` writes. Its pictures are kept as figures in `drawn`, not rendered."""

    def __init__(self, results):
        with (
            mock.patch.object(Figure, "savefig", autospec=True) as save,
            mock.patch("cfisac_ray.report.build._pixels", return_value=np.zeros((1, 1, 4), "u1")),
        ):
            assert cfisac("report", results.path).exit_code == 0
        self.figures = results.path / "figures"
        self.source = (results.path / "report.html").read_text("utf-8")
        assert "drawing it failed" not in self.source
        saved = [call.args[0] for call in save.call_args_list]
        self.drawn = dict(zip(re.findall(r'figures/(.*?).png"', self.source), saved, strict=True))
        self.notes = _texts(r'<p class="wide note">(.*?)</p>', self.source)
        self.captions = {
            name: html.unescape(caption)
            for name, caption in re.findall(
                r'(?s)<figure id="(.*?)".*?<figcaption>(.*?)<a', self.source
            )
        }

    def table(self, title):
        parts = []
        for body in re.findall(rf'(?s)aria-label="{title}">(.*?)</table>', self.source):
            header, *rows = (_texts(r"<t[hd]\b.*?>(.*?)</t[hd]>", x) for x in body.split("<tr")[1:])
            parts.append(pd.DataFrame(rows, columns=header))
        table = pd.concat(parts, axis=1)
        return table.loc[:, ~table.columns.duplicated()]

    def panels(self, figure):
        """The points of each, in order."""
        points = pd.read_csv(self.figures / f"{figure}.csv")
        return [each for _, each in points.groupby(["y_name", "x_name"], sort=False)]


def _texts(pattern, source):
    return [html.unescape(re.sub("</?bdi>", "", x)) for x in re.findall(pattern, source, re.DOTALL)]


class Report:
    """Parts of a report as Matplotlib has them, for what the saved pictures do not tell."""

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
