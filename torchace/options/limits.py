"""The checks of range that dataclasses of options share. An option that is None passes them."""

from math import inf


def require_positive(config: object, *options: str) -> None:
    """Raise a `ValueError` that names the first of these options that is not a finite number above zero."""
    for option in options:
        if (value := getattr(config, option)) is not None and not 0 < value < inf:
            raise ValueError(f"{option} is {value}; it must be positive")


def require_not_negative(config: object, *options: str) -> None:
    """Raise a `ValueError` that names the first of these options that is below zero or not finite."""
    for option in options:
        if (value := getattr(config, option)) is not None and not 0 <= value < inf:
            raise ValueError(f"{option} is {value}; it must be zero or positive")
