"""The way to the CS, for scripts that add their messages up along it.

In every round such an AP hears once from each AP downstream, sends one message on, and then hears
the CS's broadcast. With `wake_on_missed` a lost message counts as heard, so the rounds stay in step
without being numbered.
"""

from cfisac_ray.nodes import From, Local, Message, Script, To


def hear_downstream(local: Local) -> Script:
    """Wait for every AP downstream. Returns the messages that arrived, in a dict by AP."""
    messages = {}
    for _ in local.downstream:
        arrival = yield
        if isinstance(arrival, From):
            messages[arrival.index] = arrival.message
    return messages


def toward_server(local: Local, message: Message) -> Message | To:
    return message if local.upstream is None else To(local.upstream, message)
