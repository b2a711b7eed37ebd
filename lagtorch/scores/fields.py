"""Scores of an estimated field: its error, its correlation with the truth, and the honesty of its spread."""

import math
from collections import defaultdict

import torch
from torch import Tensor

from lagtorch.scores.finite import bin_edges, ensemble_crps, error_factor, spread_bias

PIT_BINS = 20
_TINY = 1e-300


def gaussian_crps(error: Tensor, spread: Tensor, members: float = math.inf) -> Tensor:
    """The continuous ranked probability score of N(0, spread^2) for the outcome `error`.

    With `z = error / spread` it is `error erf(z / sqrt 2) + spread (2 phi(z) - 1 / sqrt pi)`, where phi is the
    standard normal density (Gneiting and Raftery, 2007). If the spread is that of some `members`, which are not at
    hand, this approximates their `ensemble_crps`.
    """
    scatter = spread * math.sqrt(1 - 1 / members)  # of one member about the mean of all
    z = error / scatter.clamp(min=_TINY)
    density = torch.exp(-z.square() / 2) / math.sqrt(math.tau)
    distance = error * torch.erf(z / math.sqrt(2)) + 2 * scatter * density
    return distance - spread / (spread_bias(members) * math.sqrt(math.pi))


class FieldScores:
    """Adds up the scores of a field over time, in memory that does not grow with the record.

    A component is one velocity component at one place. Each is scored over time and measured in its own true standard
    deviation, and the scores are then averaged. Components whose truth never changes are left out.
    """

    def __init__(self) -> None:
        self._times = 0
        self._sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), dtype=torch.float64))
        self._first: dict[str, Tensor] = {}

    def add(
        self, truth: Tensor, mean: Tensor, spread: Tensor | None = None, members: Tensor | float = math.inf
    ) -> None:
        """Take in some more times.

        Args:
            truth: The true field, `[times, components]`.
            mean: The estimate, of the same shape.
            spread: The standard deviation that the estimate claims, if it claims one.
            members: The ensemble that the spread comes from, `[times, E, components]`, or else its size.
        """
        error = truth - mean
        # Sums of changes since the first time lose no digits to a large mean.
        true_change = truth - self._first.setdefault("truth", truth[0])
        mean_change = mean - self._first.setdefault("mean", mean[0])
        terms = {
            "squared error": error.square(),
            "truth": true_change,
            "squared truth": true_change.square(),
            "mean": mean_change,
            "squared mean": mean_change.square(),
            "product": true_change * mean_change,
        }
        if spread is not None:
            if isinstance(members, Tensor):
                misses = members - truth[:, None]
                members = misses.shape[1]
                terms["crps"] = ensemble_crps(misses.mT)
                self._count("rank_histogram", (misses < 0).sum(1), members + 1)
            else:
                terms["crps"] = gaussian_crps(error, spread, members)
            terms["variance"] = (spread * error_factor(members)).square()
            standardised = (error / spread.clamp(min=_TINY)).contiguous()
            self._count("pit", torch.bucketize(standardised, bin_edges(members, PIT_BINS), right=True), PIT_BINS)
        for name, term in terms.items():
            self._sums[name] = self._sums[name] + term.sum(0)
        self._times += len(truth)

    def _count(self, name: str, bins: Tensor, count: int) -> None:
        if name not in self._sums:
            self._sums[name] = torch.zeros(count, bins.shape[1], dtype=torch.float64)
        self._sums[name].scatter_add_(0, bins, torch.ones(bins.shape, dtype=torch.float64))

    def _average(self, name: str) -> Tensor:
        return self._sums[name] / self._times

    def _deviation(self, name: str) -> Tensor:
        """The standard deviation over time of the truth or the mean, and zero where it is mere rounding."""
        deviation = (self._average(f"squared {name}") - self._average(name).square()).clamp(min=0).sqrt()
        size = (self._first[name].abs() + deviation).max()
        return deviation.where(deviation > 1e-9 * size, 0)

    @property
    def typical_deviation(self) -> float:
        """The root mean square, over the components, of the truth's standard deviation."""
        return float(self._deviation("truth").square().mean().sqrt())

    @property
    def relative_error(self) -> float:
        """The RMS error over the RMS of the truth itself, which a short record does not shrink. 0 if there is none."""
        if not self._times:
            return 0.0
        first = self._first["truth"]
        size = (self._average("squared truth") + 2 * first * self._average("truth") + first.square()).mean()
        return float((self._average("squared error").mean() / size).sqrt()) if size > 0 else 0.0

    def scores(self) -> dict[str, float]:
        """Those of `rmse`, `corr`, `crps` and `spread_skill` that apply."""
        if not self._times or not self.typical_deviation:
            return {}
        scale = self._deviation("truth")
        varies = scale > 0

        def normalised(values: Tensor) -> float:
            return float((values / scale)[varies].mean())

        scores = {"rmse": normalised(self._average("squared error").sqrt())}
        # A component that is estimated as constant counts as uncorrelated, unless all are constant.
        estimated_scale = self._deviation("mean")
        if estimated_scale[varies].any():
            covariance = self._average("product") - self._average("truth") * self._average("mean")
            scores["corr"] = normalised((covariance / estimated_scale).where(estimated_scale > 0, 0))
        if "variance" in self._sums:
            scores["crps"] = normalised(self._average("crps"))
            if scores["rmse"] > 0:
                scores["spread_skill"] = normalised(self._average("variance").sqrt()) / scores["rmse"]
        return scores

    def histograms(self) -> dict[str, Tensor]:
        """How often the truth fell in each of the estimate's equally likely bins. Honest estimates give flat ones.

        `pit` (the probability integral transform) takes the estimate as Gaussian, or as a sample of a Gaussian.
        `rank_histogram` has a bin between each two members of an ensemble.
        """
        varies = self._deviation("truth") > 0
        names = [name for name in ("pit", "rank_histogram") if name in self._sums and varies.any()]
        counts = {name: self._sums[name][:, varies].sum(1) for name in names}
        return {name: count / count.sum() for name, count in counts.items()}
