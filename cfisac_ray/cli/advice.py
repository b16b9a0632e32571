"""What to tell the author of a plug-in whose run went wrong."""

import re

from cfisac_ray.errors import nearest
from cfisac_ray.nodes import Local, Network

#: By words in the run's reason. The first that fits is given.
_ADVICE = {
    "never called declare": "end each look with self.declare(), even if no report came",
    "too soon": "declare in receive(), and not in the set-up",
    "declare():": "give declare() one boolean and one (x, y) for each of scene.cues",
    "with_symbols": "send the symbols from the server, or raise Inapplicable(reason) without them",
    "precoders must have the shape": "stack a precoder of every transmitter; one may be lost",
    "never set self.precoder": "set self.precoder in start() or run(), and keep it current",
    "has shape": "make it antennas × (users + sensing columns); local.channel is users × antennas",
    "power limit": "scale the precoder to a squared Frobenius norm of at most local.max_power",
    "not finite": "look for a division by zero, such as normalising an empty or zero block",
    "NaN": "look for a division by zero before the message is made",
    "read-only": "inputs cannot be changed; work on a copy",
    "time limit": "a step must return; if it is just slow, pass --set time_limit_s=…",
    "has no server": "name a Protocol class that sets access_point and server",
    "can be sent, not ndarray": "assign beams to self.precoder; return only messages, or nothing",
    "can be sent, not generator": "name a generator run, and call its helpers with yield from",
    "can be sent, not": "return a Message, or nothing",
    "which is a plain def": "make run() such a generator; an AP that sends nothing uses start()",
    "is defined in its place": "write a node either as the script run(), or as callbacks",
    "'From' object": "a neighbour's message arrives as From(index, message): take its .message",
    "'Missed' object": "with wake_on_missed, any yield may give Missed(index): test for it",
    "'dict' object has no attribute": "the CS is given all of a round's reports, in a dict by AP",
    "script has not begun": "a start() beside a built-in script must call super().start()",
    "__init__()": "a node is made with no arguments; declare its settings in Parameters",
    "has no receive": "define that method, which is called with each such message",
    "must define": "define that method",
    "status must be one of": "give finish() one of those statuses",
    "NoLinkError": "send only to nodes that are linked, or pass --set fronthaul.topology=chain",
    "still busy": "stop setting timers once done, or end the server with finish()",
    "events multiplied": "answer each event with at most one message or timer, on average",
    "max_rounds": "return None once done, or end the server with finish() or its script's return",
    "APs never stopped": "an AP must at some point return None from receive_from()",
    "messages multiplied": "answer once for each exchange, not once for each neighbour's message",
}


def advice_on(reason: str) -> str | None:
    if found := re.search(r"'(Local|Network)' object has no attribute '(\w+)'", reason):
        owner = Local if found[1] == "Local" else Network
        names = [name for name in {*dir(owner), *owner.__dataclass_fields__} if name[0] != "_"]
        return f"use a field of {found[1]}{nearest(found[2], sorted(names))}".removesuffix("?")
    return next((text for sign, text in _ADVICE.items() if sign in reason), None)
