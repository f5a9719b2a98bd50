"""The stages that give a descent its start without any solve."""

from collections.abc import Collection
from dataclasses import dataclass

from torchace import ACE

from ...solvers.constants import fit_constants
from ...solvers.descent.densities import seed_densities
from ..stage import Context, Findings, FitData


@dataclass(frozen=True)
class FitOffsets:
    """Fits only each element's constant, in the named `heads`."""

    heads: Collection[str]

    def run(self, model: ACE, data: FitData, context: Context) -> Findings:
        """Fit the constants. There is nothing to report."""
        fit_constants(model, data.problems(model, self.heads), data.train)
        return Findings()


@dataclass(frozen=True)
class SeedDensities:
    """Gives the further densities of a new embedding their first weights."""

    def run(self, model: ACE, data: FitData, context: Context) -> Findings:
        """Set the weights. There is nothing to report."""
        seed_densities(model, data.train)
        return Findings()
