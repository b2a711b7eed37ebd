"""How often `leaderboard compare` raises a false alarm, and how often it catches a real change.

python benchmarks/compare_error_rates.py [--trials N]
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

from lagtorch.results.compare import NO_EVIDENCE, WORSE, Comparison, compare
from lagtorch.results.rows import Row, RowKey, SeedResult, summarise
from lagtorch.results.statistics import LEVEL, holm

SEED_SPREAD = 0.1  # the standard deviation of log rmse from one truth to another
TABLE_SIZES = (1, 9, 45)


def table(rmse: np.ndarray, first_seed: int = 0) -> list[Row]:
    """Rows with the scores `rmse[row, seed]`. Equal seeds have equal truths."""
    return [
        summarise(
            RowKey("simulated", "default", 6, f"filter{index:03}", "default"),
            {seed: SeedResult("ok", f"t{seed}", {"rmse": value}) for seed, value in enumerate(values, first_seed)},
        )
        for index, values in enumerate(rmse.tolist())
    ]


def draw_scores(rng: np.random.Generator, rows: int, seeds: int) -> np.ndarray:
    """Rows are independent, which gives false alarms more chances than rows that rise and fall together."""
    return 0.3 * np.exp(SEED_SPREAD * rng.standard_normal((rows, seeds)))


def on_other_seeds(rng: np.random.Generator, rows: int, old_seeds: int = 4) -> Comparison:
    old, new = draw_scores(rng, rows, old_seeds), draw_scores(rng, rows, 4)
    return compare(table(old), table(new, first_seed=100))


def on_same_seeds(rng: np.random.Generator, rows: int, noise: float = 0.02, factor: float = 1) -> Comparison:
    """Every score changes by relative `noise`, and those of the first row by `factor` too."""
    old = draw_scores(rng, rows, 4)
    new = old * np.exp(noise * rng.standard_normal(old.shape))
    new[0] *= factor
    return compare(table(old), table(new))


def any_verdict(comparison: Comparison) -> bool:
    return comparison.count(NO_EVIDENCE) < len(comparison.rows)


def caught(comparison: Comparison) -> bool:
    return comparison.rows[0].verdict == WORSE


def caught_with_equal_weights(comparison: Comparison) -> bool:
    p_values = [row.change.difference.p for row in comparison.rows if row.change]
    return holm(p_values, [1] * len(p_values))[0] < LEVEL


def rate(event: Callable[[Comparison], bool], simulate: Callable[..., Comparison], rows: int, trials: int) -> float:
    rng = np.random.default_rng(0)
    return sum(event(simulate(rng, rows)) for _ in range(trials)) / trials


CASES = {
    "False alarm: other seeds, 4 against 4": (any_verdict, on_other_seeds),
    "False alarm: other seeds, 4 against 8": (any_verdict, partial(on_other_seeds, old_seeds=8)),
    "False alarm: same seeds, 2% noise": (any_verdict, on_same_seeds),
    "False alarm: same seeds, 10% noise": (any_verdict, partial(on_same_seeds, noise=0.1)),
    "Caught: one row 10% worse, 2% noise": (caught, partial(on_same_seeds, factor=1.1)),
    "The same, if Holm's weights were equal": (caught_with_equal_weights, partial(on_same_seeds, factor=1.1)),
    "Caught: one row 10% worse, 2% noise on each side": (caught, partial(on_same_seeds, factor=1.1, noise=0.0283)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=5000, help="comparisons for each figure")
    trials = parser.parse_args().trials
    print("| rows in the table |", " | ".join(map(str, TABLE_SIZES)), "|")
    print("|---" * (len(TABLE_SIZES) + 1) + "|")
    for name, (event, simulate) in CASES.items():
        rates = (f"{rate(event, simulate, rows, trials):.1%}" for rows in TABLE_SIZES)
        print(f"| {name} |", " | ".join(rates), "|", flush=True)


if __name__ == "__main__":
    main()
