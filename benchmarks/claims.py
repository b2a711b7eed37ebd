"""The paper's claims, each with a verdict that is computed from the per-seed leaderboards."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

REGIMES = ("regime1", "regime2")


class Claim(NamedTuple):
    text: str
    held: list[bool]  # in each of the cases that were looked at
    evidence: str

    @property
    def verdict(self) -> str:
        return "holds" if all(self.held) else "holds in part" if any(self.held) else "does not hold"


class Results:
    def __init__(self, folder: Path) -> None:
        table = pd.concat(pd.read_csv(path) for path in sorted(folder.glob("*.seeds.csv")))
        self.table = table[(table.setting == "default") & (table.split == "test")]

    def seeds(self, experiment: str, filter: str, options: str = "default") -> pd.DataFrame:
        table = self.table
        return table[(table.experiment == experiment) & (table["filter"] == filter) & (table.options == options)]

    def mean(self, experiment: str, filter: str, score: str = "rmse", options: str = "default") -> pd.Series:
        """By tracer count."""
        return self.seeds(experiment, filter, options).groupby("tracers")[score].mean()

    def subset(self, experiment: str, filter: str, size: int) -> float:
        return self.mean(experiment, filter, options="default" if size == 3 else f"subset={size}")[48]


def listed(values: object, digits: int = 2) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in np.ravel(values))


def span(values: object, digits: int = 2) -> str:
    return f"{np.min(values):.{digits}f} to {np.max(values):.{digits}f}"


def information(results: Results) -> Iterator[Claim]:
    fits, slopes = {}, {}
    for experiment in ("gb", "estimation"):
        dispersion, signal = (results.mean(experiment, "exact", score) for score in ("dispersion", "signal"))
        fits[experiment] = scipy.stats.linregress(np.log(dispersion.index), dispersion)
        slopes[experiment] = (np.diff(signal) / np.diff(np.log(signal.index)))[[0, -1]]
    yield Claim(
        "Dispersion grows like ln L",
        [fit.rvalue**2 > 0.98 for fit in fits.values()],
        "; ".join(f"`{name}`: {fit.slope:.0f} ln L, R² {fit.rvalue**2:.3f}" for name, fit in fits.items()),
    )
    yield Claim(
        "The signal levels off",
        [last < first / 2 for first, last in slopes.values()],
        "its slope in ln L falls " + " and ".join(f"from {a:.1f} to {b:.1f} on `{n}`" for n, (a, b) in slopes.items()),
    )


def approximations(results: Results) -> Iterator[Claim]:
    flows, cheap = ("gb", "shallow_water"), ("diagonal", "constant")
    loss = {f: pd.concat([results.mean(f, name) - results.mean(f, "exact") for name in cheap]) for f in flows}
    nees = {f: pd.concat([results.mean(f, name, "nees") for name in cheap]) for f in flows}
    yield Claim(
        "The diagonal and constant filters are nearly as accurate",
        [loss[f].max() < 0.1 for f in flows],
        "rmse above `exact` by " + " and ".join(f"{span(loss[f], 3)} on `{f}`" for f in flows) + " (bar: 0.1)",
    )
    yield Claim(
        "They are overconfident",
        [nees[f].min() > 1.2 for f in flows],
        "`nees` " + " and ".join(f"{span(nees[f], 1)} on `{f}`" for f in flows),
    )
    losses, ratios = ({f: table[f].groupby(level=0).mean()[[12, 48]] for f in flows} for table in (loss, nees))
    yield Claim(
        "They suffer more in compressible flow",
        [*(losses["shallow_water"] > losses["gb"]), *(ratios["shallow_water"] > ratios["gb"])],
        f"with 12 and 48 tracers they lose {listed(losses['shallow_water'], 3)} in rmse against "
        f"{listed(losses['gb'], 3)} on `gb`, with `nees` {listed(ratios['shallow_water'], 1)} against "
        f"{listed(ratios['gb'], 1)}",
    )
    gravity, balanced = (results.mean("shallow_water", "exact", f"rmse_{part}") for part in ("gravity", "gb"))
    yield Claim(
        "Gravity modes are harder to recover than balanced ones",
        list(gravity > balanced),
        f"`exact` has rmse {listed(gravity)} against {listed(balanced)}, from the fewest tracers to the most",
    )


def subsets(results: Results) -> Iterator[Claim]:
    fixed = results.mean("gb", "exact")[[3, 6, 12]]
    drawn = np.array([results.subset("gb", "random", size) for size in fixed.index])
    yield Claim(
        "A random subset beats as many fixed tracers",
        list(drawn < fixed),
        f"on `gb`, 3, 6 and 12 of 48 give {listed(drawn)} against {listed(fixed)}",
    )
    plain, rescaled = (
        np.array([[results.subset(flow, name, size) for size in (1, 3, 6, 12)] for flow in ("gb", "shallow_water")])
        for name in ("random", "random_rescaled")
    )
    yield Claim(
        "The √(L/L′) factor helps",
        list((rescaled < plain).ravel()),
        f"1, 3, 6 and 12 of 48 give {listed(rescaled[0])} with it against {listed(plain[0])} without on `gb`, and "
        f"{listed(rescaled[1])} against {listed(plain[1])} on `shallow_water`",
    )


def learning(results: Results) -> Iterator[Claim]:
    rounds = ["rounds=0", "rounds=1", "rounds=2", "rounds=4", "default"]
    errors = [[results.mean("estimation", "lsm", score, r)[24] for r in rounds] for score in ("error_d", "error_sigma")]
    yield Claim(
        "Learned parameters converge in a few iterations",
        [error[3] - error[4] < 0.1 * (error[0] - error[4]) for error in errors],
        f"with 24 tracers, after 0, 1, 2, 4 and 8 rounds `error_d` is {listed(errors[0])} and `error_sigma` "
        f"{listed(errors[1])} (bar: nine tenths of the fall by round 4)",
    )
    loss = results.mean("estimation", "lsm") - results.mean("estimation", "exact")
    yield Claim(
        "They filter as well as the true ones",
        list(loss < 0.01),
        f"`lsm` is at most {loss.max():.3f} above `exact` in rmse (bar: 0.01)",
    )


def topographic(results: Results) -> Iterator[Claim]:
    cases = {
        f"`{name}` on `{regime}` with {tracers}": rmse
        for name in ("lsm", "lsm_reduced", "lsm_2d")
        for regime in REGIMES
        for tracers, rmse in results.mean(regime, name).loc[7:].items()
    }
    above = ", ".join(f"{case} ({value:.3f})" for case, value in cases.items() if value >= 0.3)
    yield Claim(
        "On the topographic model every LSM filter is below 0.30 with more than 6 tracers",
        [value < 0.3 for value in cases.values()],
        f"rmse {span(list(cases.values()))}" + (f"; not below: {above}" if above else ""),
    )
    ratios = {
        name: results.mean("regime2", name) / results.mean("regime1", name) for name in ("enkbf", "lsm", "lsm_2d")
    }
    yield Claim(
        "Regime II is no harder than regime I",
        [ratio.mean() < 1.02 for ratio in ratios.values()],
        "its rmse over regime I's is " + ", ".join(f"{span(ratio)} for `{name}`" for name, ratio in ratios.items()),
    )
    wide, usual = ([results.mean(regime, name)[6] for regime in REGIMES] for name in ("lsm_2d_wide", "lsm_2d"))
    yield Claim(
        "The data-driven model does as well with 7 wavenumbers as with 6",
        [a < 1.02 * b for a, b in zip(wide, usual, strict=True)],
        f"with 6 tracers, {listed(wide, 3)} against {listed(usual, 3)} in the two regimes (bar: 2%)",
    )


def all_claims(results: Results) -> list[Claim]:
    return [
        claim for group in (information, approximations, subsets, learning, topographic) for claim in group(results)
    ]
