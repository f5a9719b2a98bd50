"""Elementary functions of `Lanes` and `Dual`, to rounding. The C library would compute them one lane at a time."""

from collections.abc import Callable
from math import factorial, pi
from math import log as ln
from typing import Any

import numpy as np

from .backend import step
from .duals import Dual, on_duals
from .lanes import exponent, positive, rint, sqrt, two_to

LN2 = ln(2)
NEGLIGIBLE = -60.0
"""Exponentials stop falling here, since subnormal numbers are slow."""

_EXP = np.array([LN2**k / factorial(k) for k in range(14)])
_ATANH = np.array([1 / (2 * k + 1) for k in range(12)])
_SINE = np.array([(-1) ** k * pi ** (2 * k + 1) / factorial(2 * k + 1) for k in range(12)])


def _with_derivative(derivative: Callable[..., Any]) -> Callable[[Any], Any]:
    """Return a decorator that extends a function of `Lanes` to `Dual`s, given its `derivative(argument, value)`."""

    def define(function: Any) -> Any:
        def chained(x: Any) -> Any:
            y = function(x.value)
            return Dual(y, slope(x.value, y) * x.slope)

        slope = step(derivative)
        on_duals(function, chained, plain=function)
        return function

    return define


on_duals(sqrt, lambda x: Dual(sqrt(x.value), 0.5 * x.slope / sqrt(x.value)))


@step
def where(mask: Any, a: Any, b: Any) -> Any:
    """Return a where the mask is 1, and b where it is 0. Both must be finite."""
    return mask * a + (1 - mask) * b


@step
def minimum(a: Any, b: Any) -> Any:
    return where(positive(b - a), a, b)


@step
def maximum(a: Any, b: Any) -> Any:
    return where(positive(a - b), a, b)


@step
def _series(coefficients: np.ndarray, x: Any) -> Any:
    """Return Σ c_k x^k for an even number of terms. Taking them in pairs halves the chain of dependent steps."""
    square, y = x * x, coefficients[-2] + coefficients[-1] * x
    for k in range(len(coefficients) - 4, -1, -2):
        y = y * square + (coefficients[k] + coefficients[k + 1] * x)
    return y


@_with_derivative(lambda x, y: y)
def exp(x: Any) -> Any:
    power = maximum(x, NEGLIGIBLE) * (1 / LN2)
    return two_to(rint(power)) * _series(_EXP, power - rint(power))


@_with_derivative(lambda x, y: 1 / x)
def log(x: Any) -> Any:
    k = exponent(x * 2**0.5)
    z = (x - two_to(k)) / (x + two_to(k))
    return k * LN2 + 2 * z * _series(_ATANH, z * z)


@_with_derivative(lambda x, y: pi * sinpi(x + 0.5))  # type: ignore[has-type]
def sinpi(x: Any) -> Any:
    """Return sin πx."""
    whole = rint(x)
    rest, parity = x - whole, whole - 2 * rint(0.5 * whole)
    return (1 - 2 * parity * parity) * rest * _series(_SINE, rest * rest)


@step
def cospi(x: Any) -> Any:
    return sinpi(x + 0.5)


@step
def power(x: Any, m: float) -> Any:
    """Return x^m, for x ≥ 0."""
    if m in (1.0, 2.0):
        return x * x if m == 2 else x
    return exp(m * log(maximum(x, 1e-30)))


@step
def smooth_step(x: Any, end: Any, width: Any) -> Any:
    """Return 1 below `end - width` and 0 above `end`, with two continuous derivatives."""
    t = minimum(maximum((end - x) * (1 / (width + 1e-30)), 0.0), 1.0)
    return t * t * t * (10 - t * (15 - 6 * t))
