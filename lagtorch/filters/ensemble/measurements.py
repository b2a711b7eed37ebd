"""What an ensemble filter's analysis is told about one batch of observations."""

from functools import cached_property

import torch
from torch import Tensor

from lagtorch.errors import LagtorchError
from lagtorch.filters.ensemble.sites import AnalysisSites
from lagtorch.filters.ensemble.tiles import Neighbourhoods


class Measurements:
    """The m numbers that were observed at one time, and what each of E members expected them to be.

    In a run they are the displacements of the tracers since their previous fixes: x and y of the first tracer, then of
    the second, and so on. A missing fix has `predicted` equal to `observed` in every member, so it moves nothing and
    formulas need no mask. The tapers, the distances and the noise of a run are made only if they are read.

    Make one yourself to use an `analyse` method on any other model. B is the number of runs in the batch, and n the
    size of the ensemble's last axis.

    Args:
        predicted: Each member's value of what was observed, `[B, E, m]`.
        observed: The observations, `[B, m]`.
        variance: The variances of their independent errors, `[B, m]`.
        state_taper: The localisation weight between each entry of the state and each observation, `[B, n, m]`.
        taper: The localisation weight between each two observations, `[B, m, m]`.
        noise: Standard normals, `[B, E, m]`. If they are read and were not given, `torch.randn` draws them.

    Attributes:
        places: In a run, the (x, y) of each observation, which is the middle of its displacement, `[B, m, 2]`.
        distance: In a run, the shortest distance round the square between each two observations, `[B, m, m]`.
        state_distance: In a run with a `radius`, that from each entry of the state to each observation, `[B, n, m]`.
            An analysis may compute tapers of its own from these, and set `taper` and `state_taper` to them.
    """

    state_taper: Tensor | None = None
    taper: Tensor | None = None
    places: Tensor | None = None
    distance: Tensor | None = None
    state_distance: Tensor | None = None

    def __init__(
        self,
        predicted: Tensor,
        observed: Tensor,
        variance: Tensor,
        state_taper: Tensor | None = None,
        taper: Tensor | None = None,
        noise: Tensor | None = None,
    ) -> None:
        if predicted.ndim != 3 or predicted.shape[1] < 2:
            raise LagtorchError(f"predicted must be [B, E, m] with at least 2 members, not {list(predicted.shape)}.")
        batch, members, count = predicted.shape
        _require_shape("observed", observed, batch, count)
        _require_shape("variance", variance, batch, count)
        self.predicted = predicted
        self.observed = observed
        self.variance = variance
        if state_taper is not None:
            _require_shape("state_taper", state_taper, batch, "n", count)
            self.state_taper = state_taper
        if taper is not None:
            _require_shape("taper", taper, batch, count, count)
            self.taper = taper
        if noise is not None:
            _require_shape("noise", noise, batch, members, count)
            self.noise = noise

    @cached_property
    def noise(self) -> Tensor:
        """Standard normals, `[B, E, m]`. In a run they are fixed by the seed."""
        return torch.randn_like(self.predicted)

    def whitened(self) -> tuple[Tensor, Tensor]:
        """Scale the predictions' anomalies Y and the innovation d by the observations' error.

        Returns:
            `Y / sqrt((E - 1) R)` as `[B, E, m]` and `d / sqrt((E - 1) R)` as `[B, 1, m]`, where R is `variance` and d
            is `observed` less the mean prediction.
        """
        mean = self.predicted.mean(1, keepdim=True)
        scale = (self.variance[:, None] * (self.predicted.shape[1] - 1)).rsqrt()
        return (self.predicted - mean) * scale, (self.observed[:, None] - mean) * scale

    def sites(self) -> tuple[AnalysisSites, Tensor]:
        """Give the P places at which `letkf` makes its local analyses, and their taper.

        In a run they lie on a grid that may be coarser than the state's, and the taper is `[B, P, L]`, with a column
        for each tracer's two observations. Otherwise each entry of the state is a site, with its `state_taper`.
        """
        if self.state_taper is None:
            raise LagtorchError("A local analysis needs measurements with a state_taper.")
        return AnalysisSites(), self.state_taper

    def _neighbourhoods(self) -> Neighbourhoods | None:
        """Give `state_taper` in the form that the built-in analyses take, or None if there is none."""
        if self.state_taper is None:
            return None
        every = torch.arange(self.predicted.shape[-1], device=self.predicted.device)
        return Neighbourhoods(None, every[None, None], self.state_taper.mT[:, None])


def _require_shape(name: str, tensor: Tensor, batch: int, *sizes: int | str) -> None:
    """A name stands for any size, and a batch of one serves every run."""
    fits = tensor.ndim == 1 + len(sizes) and len(tensor) in (1, batch)
    if not fits or any(size != found for size, found in zip(sizes, tensor.shape[1:], strict=True) if size != "n"):
        wanted = ", ".join(map(str, [batch, *sizes]))
        raise LagtorchError(f"{name} must be [{wanted}] to go with predicted, not {list(tensor.shape)}.")
