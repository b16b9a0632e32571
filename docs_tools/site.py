"""MkDocs hooks. They bring in the files outside docs/ that the pages link to.

The pages link by relative path, as GitHub needs. On the site the README is the home page, and each
other file outside docs/ gets a page of its own, so that every link works with no network.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
TOP_PAGES = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
LANGUAGES = {".py": "python", ".toml": "toml", ".yaml": "yaml", ".cff": "yaml", ".sh": "sh"}
_LINK = re.compile(r'(?P<start>\]\(|<img src=")(?P<path>[\w./-]+)(?=[#)"])')
_CODE_BLOCK = re.compile(r"(^```.*?^```)", re.DOTALL | re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, page in TOP_PAGES.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / name)))
    linked = {
        _target(page, link["path"])
        for page in files.documentation_pages()
        for link in _LINK.finditer(_CODE_BLOCK.sub("", page.content_string))
    }
    for name in sorted(linked - TOP_PAGES.keys()):
        if not name.startswith("docs/") and (ROOT / name).is_file():
            language = LANGUAGES.get(Path(name).suffix, "")
            listing = f"# `{name}`\n\n````{language}\n{(ROOT / name).read_text('utf-8')}````\n"
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, _on_site(name), content=listing, inclusion=hidden))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def moved(link: re.Match[str]) -> str:
        target = _on_site(_target(page.file, link["path"]))
        return link["start"] + posixpath.relpath(target, posixpath.dirname(page.file.src_uri))

    pieces = _CODE_BLOCK.split(markdown)
    if not page.file.src_uri.startswith("source/"):
        pieces[::2] = [_LINK.sub(moved, prose) for prose in pieces[::2]]
    return "".join(pieces)


def _target(page: File, path: str) -> str:
    """What a page's link names, relative to the repository."""
    folder = "" if page.src_uri in TOP_PAGES.values() else f"docs/{posixpath.dirname(page.src_uri)}"
    return posixpath.normpath(posixpath.join(folder, path))


def _on_site(name: str) -> str:
    if name.startswith("docs/"):
        return name.removeprefix("docs/")
    # MkDocs leaves out paths with a part that starts with a dot.
    return TOP_PAGES.get(name, f"source/{name.lstrip('.')}.md")
