"""The ensemble Kalman smoother."""

import math
from dataclasses import dataclass

from lagtorch.errors import require_positive
from lagtorch.filters.ensemble.enkf import EnKF


@dataclass(eq=False)
class EnKS(EnKF):
    """The smoother of Evensen and van Leeuwen (2000): each analysis of `EnKF` is applied to the stored past too.

    The members of an earlier time are updated by their covariance with the present predictions. Only the times at
    which an estimate is wanted are stored, and they are neither inflated nor relaxed.

    Args:
        lag: An estimate uses the fixes up to this much time after it.

    The other arguments are those of `EnsembleFilter`.
    """

    lag: float = 1.0

    causal = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("lag", self.lag)

    def working_numbers(self, size: int, steps: int, tracers: int) -> int:
        """Count the stored past too. Its wanted times are not known yet, so allow ten to a time unit."""
        stored = min(steps, math.ceil(10 * self.lag))
        return super().working_numbers(size, steps, tracers) + 2 * stored * self.members * size
