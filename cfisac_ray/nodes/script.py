"""A node's logic as one generator, `run`, in place of its callbacks.

The base classes' `start` runs the script to its first `yield`. Each later callback hands the script
what arrived, and returns what it yields or returns next. So the engine knows callbacks alone.
"""

import inspect
from collections.abc import Callable, Generator
from functools import lru_cache
from traceback import StackSummary
from typing import Any, NamedTuple, NoReturn

from cfisac_ray.fronthaul.message import Message
from cfisac_ray.nodes.state import RunState

#: Yields what the node sends, is given what arrives, and returns the node's last message.
Script = Generator[Any, Any, Any]


class From(NamedTuple):
    """What an AP's script is given for a message from a neighbouring AP."""

    index: int  # type: ignore[assignment]
    message: Message


class Missed(NamedTuple):
    """What an AP's script is given in place of a missed message, if it has `wake_on_missed`."""

    index: int | None  # type: ignore[assignment]  # the neighbour, or None for the CS


def _find_script_class(node_class: type) -> Any:
    """The class whose `run` is this node's script, or None if it has callbacks alone.

    Beside a `start` or `receive`, a user's `run` is just a method of theirs. A built-in script
    stays one, so that a subclass's callbacks reach it through `super()`.
    """
    has_callbacks = _own_callback(node_class) is not None
    for each in node_class.__mro__:
        is_built_in = each.__module__.startswith("cfisac_ray.")
        if _is_script(vars(each).get("run")) and (is_built_in or not has_callbacks):
            return each
    return None


# Bounded, since a notebook defines its classes anew each time a cell is run.
script_class: Callable[[type], Any] = lru_cache(maxsize=256)(_find_script_class)


def begin(node: Any, state: RunState) -> bool:
    """Make the node's script for this run, if it has one."""
    owner = script_class(type(node))
    if owner is None:
        return False
    state.resume, state.has_returned = owner.run(node).send, False
    return True


def advance(state: RunState, arrival: Any) -> Any:
    """What the script sends next. Once it has returned, whatever arrives is ignored."""
    try:
        return state.resume(arrival)  # type: ignore[misc]
    except StopIteration as returned:
        state.has_returned = True
        return returned.value
    except Exception:
        # A generator cannot go on after an exception, and must not seem to have returned.
        state.resume = _refuse
        raise


def last_yield(state: RunState) -> StackSummary:
    """Where the script is waiting, with the helpers that it is in. Empty if it is not waiting."""
    frames = []
    script = getattr(state.resume, "__self__", None)
    while inspect.isgenerator(script) and script.gi_frame is not None:
        frames.append((script.gi_frame, script.gi_frame.f_lineno))
        script = script.gi_yieldfrom
    return StackSummary.extract(iter(frames))


def why_no_script(node_class: type) -> str:
    """For an error message: why a method called `run` was not taken as the script."""
    if not callable(run := getattr(node_class, "run", None)):
        return ""
    if not _is_script(run):
        return "; its run() is no script, which is a plain def with a yield and no arguments"
    return f"; its run() is no script, because {_own_callback(node_class)} is defined in its place"


def _refuse(_: Any) -> NoReturn:
    raise RuntimeError("the script run() has raised an exception, so it cannot be resumed")


def _own_callback(node_class: type) -> str | None:
    for each in node_class.__mro__:
        for name in getattr(node_class, "_callbacks", ()):
            if name in vars(each) and not each.__module__.startswith("cfisac_ray.nodes."):
                return f"{each.__name__}.{name}()"
    return None


def _is_script(method: Any) -> bool:
    if not (inspect.isfunction(method) and inspect.isgeneratorfunction(inspect.unwrap(method))):
        return False
    try:
        inspect.signature(method).bind("self")
    except TypeError:
        return False
    return True
