"""The error that users see as one message, with no traceback."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the file, the key and the cause."""
