"""The reference pages, from the scenario schema, the commands' help and the docstrings."""

from manual.reference import PAGES
from manual.registry import part
from manual.text import fill


@part
def reference() -> None:
    for page, content in PAGES.items():
        fill(page, "reference", content())
