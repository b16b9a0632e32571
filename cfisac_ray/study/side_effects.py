"""Keeps, with a study's results, the files that its plug-ins read and the warnings they gave."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from cfisac_ray.results.cells import plain_text
from cfisac_ray.results.store import Store
from cfisac_ray.study.plugins import watch
from cfisac_ray.study.provenance import digest_of_file

#: A larger file, such as a data set that is read in parts, goes by its size and time of change.
_LARGEST_HASHED = 500_000_000


class SideEffects:
    """For a store whose results are known to hold for the files as they are now."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._known = set(store.input_files)
        self._states = _states(self._known)

    def keep(self) -> None:
        """Call it before a shard is stored."""
        new = watch.input_files() - self._known
        self._known |= new
        self._states |= _states(new)
        self._store.add_input_files(self._states)
        for place, text in watch.given_warnings().items():
            if text not in self._store.warnings:  # as it is if it went to our own log
                self._store.add_warning(plain_text(f"{place}: {text}"))

    def finish(self) -> None:
        self._store.input_files = self._states
        for path, _ in sorted(self._states.items() - _states(self._states).items())[:1]:
            logging.getLogger("cfisac_ray").warning(
                "Warning: %s, which a plug-in reads, changed while the study ran. Its results may "
                "mix the old data with the new; --overwrite replaces them",
                path,
            )


def have_changed(stored: Mapping[str, str]) -> bool:
    """A file of the same name counts too, since the plug-in may have been copied with its data."""
    names = {Path(path).name for path in stored}
    namesakes = (path for path in watch.input_files() if Path(path).name in names)
    before, now = (
        {(Path(path).name, state) for path, state in states.items()}
        for states in (stored, _states({*stored, *namesakes}))
    )
    return before != now


def _states(paths: Iterable[str]) -> dict[str, str]:
    """Of those that are files on this machine."""
    states = {}
    for path in map(Path, sorted(paths)):
        with suppress(OSError):
            if (status := path.stat()).st_size > _LARGEST_HASHED:
                states[str(path)] = f"{status.st_size} bytes at {status.st_mtime_ns}"
            elif path.is_file():
                states[str(path)] = digest_of_file(path)
    return states
