"""python -m docs_tools [--list] [--reuse] [NAME]..."""

import argparse
import time

from docs_tools import studies
from docs_tools.registry import discover


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m docs_tools", description="Regenerates the manual's figures and tables."
    )
    parser.add_argument("names", nargs="*", help="pages, or single parts of them; by default all")
    parser.add_argument("--list", action="store_true", help="print the names, and run nothing")
    parser.add_argument(
        "--reuse",
        action="store_true",
        help=f"read the studies that an earlier call left in {studies.FOLDER}, and only redraw",
    )
    arguments = parser.parse_args()
    parts, names = discover(), set(arguments.names)
    if unknown := names - {name for part in parts for name in (part.page, part.name)}:
        parser.error(f"there is no page or part {min(unknown)!r}; --list prints them")
    studies.reuse_earlier_runs = arguments.reuse
    for part in parts:
        if arguments.list:
            print(f"{part.page:20}{part.name}")
        elif not names or names & {part.page, part.name}:
            started = time.perf_counter()
            part.regenerate()
            print(
                f"{part.page}: {part.name} took {time.perf_counter() - started:.0f} s", flush=True
            )


if __name__ == "__main__":
    main()
