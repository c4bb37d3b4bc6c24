"""Mistakes in a config or its data, which the command reports without a traceback."""


class InputError(Exception):
    """The message names the setting or the file, and the cure."""


def require_positive(section: str, **settings: float) -> None:
    for name, value in settings.items():
        if not 0 < value < float("inf"):
            raise InputError(f"{section}.{name} must be positive, got {value}")
