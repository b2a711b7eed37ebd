"""The ensemble Kalman smoother."""

from lagtorch.errors import require_positive
from lagtorch.filters.ensemble.enkf import EnKF


class EnKS(EnKF):
    """The smoother of Evensen and van Leeuwen (2000): each analysis of `EnKF` is applied to the stored past too.

    The members of an earlier time are updated by their covariance with the present predictions. Only the times at
    which an estimate is wanted are stored, and they are neither inflated nor relaxed.

    Args:
        lag: An estimate uses the fixes up to this much time after it.

    The other arguments are those of `EnsembleFilter`.
    """

    causal = False

    def __init__(
        self,
        members: int = 50,
        inflation: float | str = 1.0,
        relaxation: float = 0.0,
        radius: float | None = None,
        rotation: bool = False,
        dt: float | None = None,
        shear: bool = False,
        lag: float = 1.0,
    ) -> None:
        super().__init__(members, inflation, relaxation, radius, rotation, dt, shear)
        require_positive("lag", lag)
        self.lag = float(lag)
