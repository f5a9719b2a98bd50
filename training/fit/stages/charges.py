"""The stage that fits a model's own charges."""

from dataclasses import dataclass

from torchace import ACE

from ...solvers.charges.effort import Effort
from ...solvers.charges.fit import fit_charges
from ..stage import Context, Findings, FitData


@dataclass(frozen=True)
class FitCharges:
    """Fits the few weights of the charges. The later stages hold those, and fit what they leave of the labels."""

    def run(self, model: ACE, data: FitData, context: Context) -> Findings:
        """Fit the charges, and return a description of them."""
        effort = Effort(context.config.descent.charge_effort)
        return Findings(
            fit_charges(model, data.train, data.configs, context.is_fresh, context.console, effort, context.kept)
        )
