"""The manual against the product."""

import re
import tomllib

import pytest
from support import ROOT

import cfisac_ray
from cfisac_ray.fronthaul.settings import FronthaulSettings
from cfisac_ray.radio.settings import NetworkSettings
from cfisac_ray.results.layout import columns_of
from cfisac_ray.scenario.plan import make_plan

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", text_of(name), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(file), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{target}#{anchor}"


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("docs/scenarios.md", {*cfisac_ray.Scenario.model_fields, *NetworkSettings.model_fields}),
        ("docs/fronthaul.md", FronthaulSettings.model_fields),
        ("docs/results.md", {*columns_of("runs.csv"), *columns_of("links.csv")}),
    ],
)
def test_every_key_and_column_is_documented(page, names):
    """The keys and columns of sensing and of time stand on those topics' own pages."""
    topics = [each for each in PAGES if each.stem in ("sensing", "time")]
    text = "".join(map(text_of, [page, *topics]))
    assert [name for name in names if not re.search(rf"`\[*{name}\]*`", text)] == []


@pytest.mark.parametrize("page", ["README.md", "docs/scenarios.md", "docs/results.md"])
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    run = cfisac_ray.run
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cfisac_ray, "run", lambda *a, **k: run(*a, **{**k, "backend": "inline"}))
    for code in blocks(page, "python"):
        exec(code, {"__name__": "__main__"})
    assert "splitopt" in capsys.readouterr().out


@pytest.mark.parametrize("page", ["docs/scenarios.md", "docs/fronthaul.md"])
def test_scenario_examples_are_valid(page):
    plans = [make_plan(tomllib.loads(text)) for text in blocks(page, "toml")]
    assert plans and all(plan.variants for plan in plans)
