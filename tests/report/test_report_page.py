"""The files of a report, and the page in Chromium, for a study with hostile labels."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image
from report_support import HOSTILE_LABELS, Broken
from support import ROOT, cfisac, run_inline

import cfisac_ray

pytestmark = pytest.mark.filterwarnings(
    "ignore:Glyph", "ignore:.*runs failed", "error::RuntimeWarning"
)

CHROMIUM_FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
CHROMIUM_FLAGS += ["--disable-background-networking", "--disable-component-update"]
USERS_RC = {"text.usetex": True, "savefig.bbox": "tight", "font.size": 30}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Built under rcParams that would break or resize the figures, beside a user's own file."""
    folder = tmp_path_factory.mktemp("report") / "study"
    protocols = [{"name": "splitopt", "label": label} for label in HOSTILE_LABELS]
    protocols[5]["name"] = "jointopt"
    scenario = {
        "description": HOSTILE_LABELS[0],
        "drops": 2,
        "protocols": [*protocols, Broken],
        "sweep": {"../x.tradeoff": [0.3, 0.6]},
    }
    cfisac_ray.run(scenario, folder, backend="inline", report=False)
    (folder / "figures").mkdir()
    (folder / "figures" / "mine.png").write_text("kept")
    with matplotlib.rc_context(USERS_RC):
        before = dict.copy(matplotlib.rcParams)
        assert cfisac("report", folder).exit_code == 0
        assert dict.copy(matplotlib.rcParams) == before
    return folder


def test_every_figure_is_one_column_wide_as_png_and_pdf(folder):
    stems = re.findall(r'<figure id="([^"]+)"', (folder / "report.html").read_text("utf-8"))
    assert {"quality", "sweep-.._x.tradeoff", "cdf-sinr", "map", "beams", "sequence"} <= set(stems)
    for stem in stems:
        with Image.open(folder / "figures" / f"{stem}.png") as image:
            assert image.width == 3.5 * 300
        pdf = (folder / "figures" / f"{stem}.pdf").read_bytes()
        assert b"/MediaBox [ 0 0 252 " in pdf and b"/Type3" not in pdf
    names = {f"{stem}.{suffix}" for stem in [*stems, "quality-wide"] for suffix in ("png", "pdf")}
    pictures = {path.name for path in (folder / "figures").iterdir() if path.suffix != ".csv"}
    assert pictures == names | {"mine.png"}
    assert "'=1+1" in set(pd.read_csv(folder / "figures" / "quality.csv").line)
    assert (folder / "figures" / "mine.png").read_text() == "kept"
    assert list(folder.parent.iterdir()) == [folder]


def test_the_page_in_chromium(folder):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    address, requests, errors = (folder / "report.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        page = browser.new_context(offline=True).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(address)
        page.click("summary")
        for width in (320, 768, 1440):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        first, table = page.locator("#quality img"), page.locator(".scroll").first
        assert first.bounding_box()["width"] == table.bounding_box()["width"]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.locator("img").count() == page.locator("figure").count() > 5
        assert page.locator("script, b").count() == 0
        assert page.evaluate("window.hit") is None
        cells = page.locator("td:first-child").all_text_contents()
        assert set(HOSTILE_LABELS) <= set(cells)
        assert "<b>no</b> luck" in page.inner_text("main")
        assert "drawing it failed" not in page.inner_text("main")
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert errors == []


def test_a_missing_table_is_named_and_the_old_page_is_kept(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "users.parquet").unlink()
    done = cfisac("report", copy)
    assert done.exit_code == 2 and "users.parquet: missing" in done.stderr
    assert (copy / "report.html").read_bytes() == (folder / "report.html").read_bytes()


def test_a_figure_that_cannot_be_saved_costs_only_that_figure(monkeypatch):
    results, save = run_inline("mr", drops=1, sample_drops=0), Figure.savefig

    def faulty(figure, *arguments, **options):
        if figure.axes[0].get_xlabel() == "SINR (dB)":
            raise OverflowError("too large")
        save(figure, *arguments, **options | {"dpi": 20})

    monkeypatch.setattr(Figure, "savefig", faulty)
    assert cfisac("report", results.path).exit_code == 0
    page = (results.path / "report.html").read_text("utf-8")
    assert page.count("drawing it failed (OverflowError: too large)") == 1
    assert 'id="cdf-rate"' in page and 'id="cdf-sinr"' not in page


def test_a_report_needs_no_plug_in_and_no_pyplot(tmp_path):
    plug_in = shutil.copy(ROOT / "examples" / "phase_only.py", tmp_path)
    scenario = {"drops": 1, "sample_drops": 0, "protocols": [f"{plug_in}:PhaseOnly"]}
    cfisac_ray.run(scenario, tmp_path / "out", backend="inline", report=False)
    Path(plug_in).unlink()
    script = (
        "import sys\n"
        "from cfisac_ray.cli import main\n"
        "main(['report', sys.argv[1]], standalone_mode=False)\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "out"], check=True)
    assert "PhaseOnly" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_file_that_a_plug_in_never_closes_is_written_when_the_command_ends(tmp_path):
    (tmp_path / "diary.py").write_text(
        "from cfisac_ray import AccessPoint\n"
        "class Diary(AccessPoint):\n"
        "    file = open('diary.txt', 'a')\n"
        "    def start(self):\n"
        "        self.file.write('x')\n"
        "        self.precoder = 0 * self.local.channel.T\n"
    )
    (tmp_path / "study.toml").write_text("protocols = ['diary.py:Diary']\ndrops = 1")
    command = ["-m", "cfisac_ray", "run", "study.toml", "--backend", "inline", "--no-report"]
    subprocess.run([sys.executable, *command], cwd=tmp_path, check=True)
    assert (tmp_path / "diary.txt").read_text() == "xxx"
