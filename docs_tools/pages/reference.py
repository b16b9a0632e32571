"""The reference pages, from the scenario schema, the commands' help and the docstrings."""

from docs_tools.reference import PAGES
from docs_tools.registry import part
from docs_tools.text import fill


@part
def reference() -> None:
    for page, content in PAGES.items():
        fill(page, "reference", content())
