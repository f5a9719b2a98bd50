"""Choosing the prior and the noise levels from the training data, by their marginal likelihood."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..prior import Prior
from .posterior import Solution, posterior
from .rows import Rows

FIRST_NOISE = 0.03
FIRST_SIGNAL = 100.0
LEAST_NOISE = 1e-10
"""The first noise and signal, and the least noise, are relative to the size of the labels.

Basis functions cancel heavily, so the prior starts wide.
"""

MOST_SIGNAL = 1e3
"""No one function may be expected to contribute more than this many times the labels.

On noise-free data the evidence would go further, and the cancellation between large terms would cost the fitted
model digits of its symmetry.
"""

CONVERGED = 0.005
"""The search ends when a step gains less log evidence than this for each weight that the data determine."""


class Choice(NamedTuple):
    """Prior widths and noise levels, with the solution that they give."""

    widths: np.ndarray  # (columns,)
    noise: np.ndarray  # (targets,)
    solution: Solution


def maximise_evidence(data: Sequence[Rows], prior: Prior, steps: Iterable[object]) -> Choice:
    """Return the most probable widths and noise levels, by MacKay's iteration with Anderson's acceleration.

    The unknowns x are the changes of the log variances: of each target's noise, and of the prior by its features.

    Args:
        data: The rows of each target.
        prior: The form of the widths.
        steps: Has one item for each solve that may be spent.
    """
    norms = np.array([np.sqrt(np.einsum("ij,ij->j", rows.matrix(), rows.matrix())) for rows in data])
    label_norms = np.maximum(norms[:, -1], LEAST_NOISE * norms[:, -1].max())
    sizes = label_norms / np.sqrt([rows.count for rows in data])
    column_norms = np.linalg.norm(norms[:, :-1] / label_norms[:, None], axis=0)
    first_widths = FIRST_SIGNAL * prior.first_widths(column_norms)
    ceiling = MOST_SIGNAL / np.maximum(column_norms, 1e-300)

    def choice_at(x: np.ndarray) -> Choice:
        noise = sizes * np.maximum(FIRST_NOISE * np.exp(x[: len(data)] / 2), LEAST_NOISE)
        widths = np.minimum(first_widths * np.exp(prior.features @ x[len(data) :] / 2), ceiling)
        return Choice(widths, noise, posterior(data, widths, noise))

    x = np.zeros(len(data) + prior.features.shape[1])
    history: list[tuple[np.ndarray, np.ndarray]] = []  # (x, MacKay's step from it), of the points that were better
    best = None
    gain = np.inf
    for _ in steps:
        choice = choice_at(x)
        if best is not None and not choice.solution.log_evidence > best.solution.log_evidence:
            # Too bold. Take the plain step from the best point, or half of the last try if that was it.
            start, plain = history[-1]
            x = start + plain if len(history) > 1 else (start + x) / 2
            history = history[-1:]
            continue
        previous_gain = gain
        gain = choice.solution.log_evidence - best.solution.log_evidence if best else np.inf
        best = choice
        if max(gain, previous_gain / 10) < CONVERGED * best.solution.determined.sum():
            break
        features = prior.features * (best.widths < ceiling)[:, None]
        history = [*history[-2:], (x, _mackay_step(best.solution, features))]
        x = x + _accelerated(history, _metric(best.solution, features))
    assert best is not None
    return best


def _mackay_step(solution: Solution, features: np.ndarray) -> np.ndarray:
    """Return the step by which noise variances become misfit / freedom, and prior variances u² / determined.

    The latter are fitted by the features: Newton's method minimises Σ determined · s + u² exp(-s), which is convex, for
    s = features @ step. A unit ridge holds still what the data say nothing about.
    """
    determined = solution.determined.clip(0)
    squares = solution.u**2

    def objective(step: np.ndarray) -> float:
        s = (features @ step).clip(-200)
        return determined @ s + squares @ np.exp(-s) + step @ step / 2

    step = np.zeros(features.shape[1])
    for _ in range(50):
        ratio = squares * np.exp(-features @ step)
        hessian = (features.T * ratio) @ features + np.eye(len(step))
        newton = np.linalg.lstsq(hessian, features.T @ (ratio - determined) - step)[0]
        while np.abs(newton).max() > 1e-6 and objective(step + newton) > objective(step):
            newton /= 2
        step = step + newton
        if np.abs(newton).max() < 1e-4:
            break
    # One pseudo-observation keeps the noise in place when the fit passes through every label.
    return np.concatenate([np.log((solution.misfit + 1) / (solution.freedom.clip(0) + 1)), step])


def _metric(solution: Solution, features: np.ndarray) -> np.ndarray:
    """Return M such that |M step| weighs the parts of a step by how much the evidence cares."""
    noise = np.sqrt(solution.freedom.clip(0, solution.determined.sum().clip(0)))
    return block_diag(np.diag(noise), features * np.sqrt(solution.determined.clip(0))[:, None])


def _accelerated(history: Sequence[tuple[np.ndarray, np.ndarray]], metric: np.ndarray) -> np.ndarray:
    """Return the step to where the last few plain steps extrapolate to zero, at most five times the plain one."""
    points, plain = (np.array(column).T for column in zip(*history, strict=True))
    if len(history) == 1:
        return plain[:, -1]
    target = metric @ plain[:, -1]
    mixture = np.linalg.lstsq(metric @ np.diff(plain), target, rcond=1e-3)[0]
    step = plain[:, -1] - np.diff(points + plain) @ mixture
    if metric @ step @ target <= 0:
        return 2 * plain[:, -1]
    return step * min(1.0, float(5 * np.linalg.norm(target) / np.linalg.norm(metric @ step)))
