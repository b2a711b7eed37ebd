"""The ensemble Kalman smoother."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lagtorch.errors import require_positive
from lagtorch.filters.context import Context
from lagtorch.filters.ensemble.controls import Controls
from lagtorch.filters.ensemble.cycle import Cycle
from lagtorch.filters.ensemble.displacements import MeasuredDisplacements
from lagtorch.filters.ensemble.enkf import EnKF
from lagtorch.filters.ensemble.fixes import FixesAtTime
from lagtorch.filters.ensemble.forecast import Copies
from lagtorch.filters.estimates import CycledEnsemble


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

    def _cycle(self, context: Context) -> Cycle:
        return _SmoothingCycle(self, context)


class _SmoothingCycle(Cycle):
    """Holds back the members of each wanted time, and analyses them until the lag has passed."""

    def __init__(self, filter: EnKS, context: Context) -> None:
        super().__init__(filter, context)
        self.lag = filter.lag
        self.stored: dict[int, Copies] = {}
        self._likelihoods: dict[int, Tensor | None] = {}  # of the fixes up to each stored time
        self._likelihood_due: Tensor | None = None

    def run(self, times: np.ndarray) -> Iterator[tuple[int, Copies]]:
        last_fix = float(self.context.tracks.times[-1])
        stops = np.concatenate([times, np.maximum(times, np.minimum(times + self.lag, last_fix))])
        order = np.argsort(stops, kind="stable")
        for stop, copies in super().run(stops[order]):
            is_due, index = divmod(int(order[stop]), len(times))
            if is_due:
                self._likelihood_due = self._likelihoods.pop(index)
                yield index, self.stored.pop(index)
            else:
                self.stored[index] = copies
                self._likelihoods[index] = self.log_likelihood

    def estimate(self, copies: Copies) -> CycledEnsemble:
        estimate = super().estimate(copies)
        estimate.log_likelihood = self._likelihood_due
        return estimate

    def _correct(self, controls: Controls, measurements: MeasuredDisplacements, fixes: FixesAtTime) -> Controls:
        self._change_the_past(lambda past: self.analysis.of_states(past[:, :, None], measurements, 0.0)[:, :, 0])
        return super()._correct(controls, measurements, fixes)

    def _mix(self, rotation: Tensor) -> None:
        self.stored = {index: Copies._make(rotation @ field for field in past) for index, past in self.stored.items()}
        super()._mix(rotation)

    def _change_the_past(self, change: Callable[[Tensor], Tensor]) -> None:
        self.stored = {index: past._replace(members=change(past.members)) for index, past in self.stored.items()}
