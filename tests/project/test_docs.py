"""The manual against the product: its site builds, its links lead somewhere, its examples run."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from html import unescape
from urllib.parse import unquote

import click
import pytest
import yaml
from support import ROOT

import cfisac_ray
from cfisac_ray.cli import main
from cfisac_ray.files.settings import FileChannel
from cfisac_ray.results.layout import TABLES, columns_of
from cfisac_ray.study.scenario.plan import make_plan
from docs_tools import reference, text
from docs_tools.registry import discover

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
GENERATED = re.compile(r"<!-- begin ([\w-]+) -->(.*?)<!-- end -->", re.DOTALL)


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(page, language):
    return [code for each, code in CODE_BLOCK.findall(text_of(page)) if each == language]


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    """A working directory with the files that the examples name."""
    for folder in ("examples", "scenarios", "docs_tools/scenarios"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_briefly(scenario, out=None, *, run=cfisac_ray.run, **options):
    overrides = {**options.get("overrides", {}), "drops": 2}
    options |= {"overrides": overrides, "backend": "inline", "report": False}
    results = run(scenario, out, **options)
    assert set(results.runs.status).isdisjoint({"failed", "inapplicable"}), results.runs.reason
    return results


def test_the_site_builds_strictly_and_needs_no_network(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    pages = [page for page in tmp_path.rglob("*.html") if page.name != "404.html"]
    assert len(pages) > len(PAGES)
    for page in pages:
        html = page.read_text(encoding="utf-8")
        for tag, address in set(re.findall(r'<(\w+) [^>]*?\b(?:href|src)="([^"#]+)', html)):
            if not (tag == "a" and address.startswith("https://")):
                assert (page.parent / unquote(unescape(address))).exists(), (page.name, address)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_work_on_github(page):
    prose = CODE_BLOCK.sub("", text_of(page))
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]*)#?([^)"]*)', prose):
        file = page.parent / target if target else page
        assert file.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", CODE_BLOCK.sub("", text_of(file)), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, f"{target}#{anchor}"


@pages_with("python")
def test_python_examples_run(page, in_a_clone, monkeypatch):
    monkeypatch.setattr(cfisac_ray, "run", run_briefly)
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(code, names)


@pages_with("toml")
def test_scenario_examples_run(page, in_a_clone):
    files = {path.read_text(encoding="utf-8") for path in (ROOT / "examples").glob("*.toml")}
    for code in set(blocks(page, "toml")) - files:  # tests/plugins runs the files
        keys = tomllib.loads(code)
        if page.name == "channel-files.md" and "examples/" not in code:  # the reader's own files
            FileChannel(**{"path": "sim.mat", **keys.get("channel", keys)})
        else:
            run_briefly({"protocols": ["mr"], **keys})


@pages_with("sh")
def test_commands_are_accepted(page, in_a_clone):
    for line in "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("cfisac ") and "--help" not in line:
            _, name, *arguments = shlex.split(line, comments=True)
            with click.Context(main) as top:
                given = main.commands[name].make_context(name, arguments, top).params
            is_the_readers_own = re.fullmatch(r"\w+\.toml", given.get("scenario", ""))
            if name == "run" and not is_the_readers_own:
                assert make_plan(given["scenario"], given["overrides"]).variants


@pytest.mark.parametrize("page", reference.PAGES)
def test_the_reference_is_current(page):
    [(_, shown)] = GENERATED.findall(text_of(page))
    assert shown.strip() == reference.PAGES[page](), "run: make measure ONLY=reference"


def test_every_key_has_a_description():
    lines = f"{reference.scenario_keys()}\n{reference.protocol_parameters()}".splitlines()
    rows = [line for line in lines if line.startswith("| `")]
    assert len(rows) > 200 and [row for row in rows if not row.endswith(". |")] == []


@pytest.mark.parametrize("table", TABLES)
def test_every_column_is_documented(table):
    stems = ("results", "fronthaul", "sensing", "uplink", "roles")
    pages = "".join(text_of(f"docs/{stem}.md") for stem in stems)
    assert [name for name in columns_of(table) if f"`{name}`" not in pages] == []


def test_every_public_name_is_documented():
    pages = text_of("docs/node-api.md") + text_of("docs/reference-python.md")
    assert [name for name in cfisac_ray.__all__ if not re.search(rf"`{name}\b", pages)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_generated_parts_are_filled_in(page):
    assert [name for name, shown in GENERATED.findall(text_of(page)) if not shown.strip()] == []


def test_parts_have_names_of_their_own():
    names = [part.name for part in discover()]
    assert "all-protocols" in names and len(names) == len(set(names))


def test_filling_replaces_only_the_named_part(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "ROOT", tmp_path)
    page = tmp_path / "page.md"
    page.write_text("x <!-- begin a -->1<!-- end --> y\n<!-- begin b -->old<!-- end -->", "utf-8")
    text.fill("page.md", "a", text.number(-1234.56))
    text.fill("page.md", "b", text.table(["p|q"], [[r"\1"]]))
    assert page.read_text("utf-8") == (
        "x <!-- begin a -->−1,234.6<!-- end --> y\n"
        "<!-- begin b -->\n\n| p&#124;q |\n|---|\n| \\1 |\n\n<!-- end -->"
    )
    with pytest.raises(LookupError, match="begin c"):
        text.fill("page.md", "c", "0")


def test_the_citation_names_this_version():
    assert yaml.safe_load(text_of("CITATION.cff"))["version"] == cfisac_ray.__version__
