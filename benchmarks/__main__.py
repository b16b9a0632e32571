"""Runs the benchmarks, and keeps their figures in record.json. See README.md."""

import argparse
import json
import logging
import os
import platform
import re
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import checkouts, inline, monograph, on_ray, selection, sensing, uplink
from benchmarks.harness import RECORD, Settings

BENCHMARKS = {
    each.__name__: each
    for each in (
        inline.jointopt,
        inline.events,
        on_ray.packed,
        on_ray.actor_per_node,
        on_ray.thousand_aps,
        sensing.sensing,
        sensing.pulses,
        selection.greedy,
        monograph.book,
        uplink.uplink,
        checkouts.other_checkout,
    )
}


def machine() -> str:
    details = Path("/proc/cpuinfo")
    text = details.read_text("utf-8") if details.exists() else ""
    model = re.search(r"^model name\s*: (.+)", text, re.MULTILINE)
    processor = model[1] if model else platform.machine()
    return f"{os.cpu_count()} cores, {processor}, Python {platform.python_version()}"


def run(name: str, settings: Settings, is_recorded: bool) -> None:
    description = " ".join((BENCHMARKS[name].__doc__ or "").split())
    print(f"\n{name}: {description}", flush=True)
    figures = []
    for figure in BENCHMARKS[name](settings):
        figures.append(entry := figure.entry())
        line = "  {name}: {median:g} {unit} ({low:g} to {high:g})".format(**entry)
        if "target" in entry:
            line += f"; {entry['target']}: {'holds' if entry['holds'] else 'MISSED'}"
        print(line, flush=True)
    if figures and is_recorded:
        record = json.loads(RECORD.read_text("utf-8"))
        record[name] = {"description": description, "machine": machine(), "figures": figures}
        RECORD.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--against", type=Path, metavar="DIR", help="another checkout")
    parser.add_argument("--no-record", action="store_true", help="only print the figures")
    parser.add_argument("--tiny", action="store_true", help="only show that the benchmarks run")
    given = parser.parse_args()
    if unknown := set(given.names) - BENCHMARKS.keys():
        parser.error(f"there is no benchmark {min(unknown)!r}")
    if given.against and not (given.against / "cfisac_ray").is_dir():
        parser.error(f"{given.against} is no checkout of this project")

    settings = Settings(given.against and given.against.resolve(), given.tiny)
    # Studies of few drops warn of their statistics, which is no matter here.
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    print(machine())
    with threadpool_limits(1):
        for name in given.names or BENCHMARKS:
            run(name, settings, is_recorded=not (given.no_record or given.tiny))


if __name__ == "__main__":
    main()
