"""The one schedule of the learning rate, for layers and for a user's own network."""

WARM_UP_STEPS = 100
"""The rate of the layers rises over this many steps."""

WARM_UP_SHARE = 0.03
"""The rate of a user's own network rises over this share of the run."""

PLATEAU = 0.2
"""After this share of the run, the rate falls linearly to zero."""

MEAN_RATE = (1 + PLATEAU) / 2
"""The mean of `relative_rate` over a long run."""


def relative_rate(step: int, steps: float, warm_up: float) -> float:
    """Return the learning rate of one step, as a share of its highest value.

    Args:
        step: The number of steps that have been taken.
        steps: The number of steps of the whole run.
        warm_up: The number of steps over which the rate rises.
    """
    return max(0.0, min((step + 1) / warm_up, 1.0, (1 - step / steps) / (1 - PLATEAU)))
