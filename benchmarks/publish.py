"""Put the rows of a results folder into the published CSVs in leaderboards/.

    python benchmarks/publish.py results/published

A row replaces the published one with the same labels, with all its seeds. The other published rows stay as they are.
"""

import sys
from collections.abc import Iterable
from pathlib import Path

from lagtorch.errors import LagtorchError
from lagtorch.results.leaderboards import write_rows
from lagtorch.results.load import load_leaderboard
from lagtorch.results.rows import TEST, ProblemKey, Row

PUBLISHED = Path(__file__).resolve().parents[1] / "leaderboards"


def require_shared_truths(rows: Iterable[Row]) -> None:
    """Refuse a table whose rows were scored on different truths, as a chaotic flow gives on another processor."""
    first: dict[tuple[ProblemKey, int], Row] = {}
    for row in rows:
        for seed, result in row.results.items():
            other = first.setdefault((row.key.problem, seed), row)
            if other.results[seed].truth != result.truth:
                raise LagtorchError(
                    f"{row.key} and {other.key.label} have different truths for seed {seed}. Run the whole table again."
                )


def publish(results: Path, published: Path) -> None:
    """Join the test rows of `results` with those in `published`, and write their experiments' files."""
    new = {row.key: row for row in load_leaderboard(results).rows if row.key.split == TEST}
    experiments = {key.experiment for key in new}
    old = {row.key: row for row in load_leaderboard(published).rows if row.key.experiment in experiments}
    rows = (old | new).values()
    require_shared_truths(rows)
    write_rows(rows, published)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        publish(Path(sys.argv[1]), PUBLISHED)
    except LagtorchError as error:
        sys.exit(str(error))
