"""The identity of code that cannot be compared with what an earlier run used."""

import secrets

UNSEEN = "unseen:"


def unrepeatable() -> str:
    return UNSEEN + secrets.token_hex()
