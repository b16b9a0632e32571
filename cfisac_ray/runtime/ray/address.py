"""Which cluster to join, and whether it is there."""

import os
import socket

from cfisac_ray.errors import InputError

_TIMEOUT_S = 5
# Ray's head speaks gRPC: it answers HTTP/2's greeting with a frame of settings.
_SETTINGS_FRAME = b"\x04"
_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes(3) + _SETTINGS_FRAME + bytes(5)


def job_address() -> str | None:
    """Of the cluster that runs this process for `ray job submit`, if one does.

    RAY_ADDRESS alone may be left over in a shell. Only a job is also handed its configuration.
    """
    if "RAY_JOB_CONFIG_JSON_ENV_VAR" not in os.environ:
        return None
    return os.environ.get("RAY_ADDRESS") or "auto"


def require_cluster(address: str) -> None:
    """Finds out in seconds. Ray itself would try for minutes."""
    flag = f"--address {address}"
    if address == "auto":
        address = os.environ.get("RAY_ADDRESS", "auto")
        if address in ("auto", ""):
            return  # Ray looks for one on this machine
        flag += f" ({address})"
    if "://" in address:
        raise InputError(
            f"{flag}: Ray Client and URL addresses are not supported; run cfisac on a node of "
            "the cluster, and give the head's HOST:PORT"
        )
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"{flag}: write HOST:PORT, or auto")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _TIMEOUT_S) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                connection.sendall(_GREETING)
                with connection.makefile("rb") as answer:
                    if answer.read(4)[3:] != _SETTINGS_FRAME:
                        raise ConnectionError("something else listens on that port")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{flag}: no Ray cluster answers there ({error})") from None
