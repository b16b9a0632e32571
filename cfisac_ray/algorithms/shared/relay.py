"""The way to the CS, for scripts that add their messages up along it.

In every round such an AP hears once from each AP downstream, sends one message on, and then hears
the CS's broadcast. With `wake_on_missed` a lost message counts as heard, so the rounds stay in step
without being numbered.
"""

from cfisac_ray.nodes import From, Local, Message, Outgoing, Script, To

# In float16, whole numbers up to this one are exact.
_LARGEST_EXACT_COUNT = 2048


def hear_downstream(local: Local, sending: Outgoing = None) -> Script:
    """Send `sending` to the APs downstream, and wait for each. Returns what arrived, by AP."""
    messages = {}
    for _ in local.downstream:
        arrival = yield sending
        sending = None
        if isinstance(arrival, From):
            messages[arrival.index] = arrival.message
    return messages


def toward_server(local: Local, message: Message) -> Message | To:
    return message if local.upstream is None else To(local.upstream, message)


def covers(count: float, aps: int) -> bool:
    """Whether a count of APs that was added up along the way, as a real number, is `aps`."""
    return count >= min(aps, _LARGEST_EXACT_COUNT)
