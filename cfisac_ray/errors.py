"""The error that users see as one message, with no traceback."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_ARGUMENTS = {
    **{flag: f"{flag}=" for flag in ("out", "address", "groups", "aps")},
    "set": "overrides",
    "track": "tracks=",
    "max-actors": "max_actors=",
    "wait-for-nodes": "wait_for_nodes=",
    "overwrite": "overwrite=True",
    "retry-failed": "retry_failed=True",
}


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the file, the key and the cause."""


@contextmanager
def naming_arguments() -> Iterator[None]:
    """For a call from Python: an `InputError` names `out=` where the command's names `--out`."""
    try:
        yield
    except InputError as error:
        flag = rf"(?<!\S)--({'|'.join(_ARGUMENTS)})\b"
        error.args = (re.sub(flag, lambda found: _ARGUMENTS[found[1]], str(error)),)
        raise


def nearest(word: str, choices: Iterable[str]) -> str:
    """A clause that suggests the closest choice, or nothing if none is close."""
    by_lower = {choice.lower(): choice for choice in choices}
    close = get_close_matches(word.strip().lower(), by_lower, n=1, cutoff=0.5)
    return f"; did you mean {by_lower[close[0]]!r}?" if close else ""
