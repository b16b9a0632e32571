"""The files of a report, and the page in Chromium, for a study with hostile labels."""

import re
import shutil
import subprocess
import sys

import matplotlib
import pytest
from cfisac_ray.report.fonts import Fonts
from PIL import Image
from report_support import HOSTILE_LABELS, Broken

import cfisac_ray
from cfisac_ray.errors import InputError
from cfisac_ray.report import build

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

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
    results = cfisac_ray.run(scenario, folder, backend="inline", report=False)
    (folder / "figures").mkdir()
    (folder / "figures" / "mine.png").write_text("kept")
    with matplotlib.rc_context(USERS_RC):
        before = dict.copy(matplotlib.rcParams)
        assert build.build_report(results) == folder / "report.html"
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
    assert {path.name for path in (folder / "figures").iterdir()} == names | {"mine.png"}
    assert (folder / "figures" / "mine.png").read_text() == "kept"
    assert list(folder.parent.iterdir()) == [folder]


def test_a_label_that_no_font_can_draw_gets_a_name_that_can_be():
    unassigned = "a\U000e0fff"
    fonts = Fonts(["λ-Привет", unassigned], [])
    assert fonts.aliases == {unassigned: "protocol 2"}
    assert fonts.drawable(f"{unassigned}.key \U000e0ffe") == "protocol 2.key \\U000e0ffe"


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
    with pytest.raises(InputError, match=r"users\.parquet: missing"):
        build.build_report(cfisac_ray.load(copy))
    assert (copy / "report.html").read_bytes() == (folder / "report.html").read_bytes()


def test_a_report_needs_no_plug_in_no_links_table_and_no_pyplot(tmp_path):
    plug_in = tmp_path / "mine.py"
    plug_in.write_text(
        "from cfisac_ray.algorithms.baselines.mr import *\nclass Mine(MaximumRatio): pass\n"
    )
    scenario = {"drops": 1, "sample_drops": 0, "protocols": [f"{plug_in}:Mine"]}
    cfisac_ray.run(scenario, tmp_path / "out", backend="inline", report=False)
    plug_in.unlink()
    (tmp_path / "out" / "links.csv").unlink()
    (tmp_path / "out" / "timings.csv").write_text("cut short")
    script = (
        "import sys, cfisac_ray\n"
        "from cfisac_ray.report.build import build_report\n"
        "build_report(cfisac_ray.load(sys.argv[1]))\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "out"], check=True)
    assert "mine.py:Mine" in (tmp_path / "out" / "report.html").read_text("utf-8")
