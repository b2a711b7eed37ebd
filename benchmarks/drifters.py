"""Held-out skill on real tracks over several splits, as docs/drifters.md quotes it.

    python benchmarks/drifters.py mosaic/ floes_2020.csv

Each split is what `lagtorch assimilate seed=N` reports: the model is learned without the held-out tracks.
"""

import argparse
from pathlib import Path

import pandas as pd

from lagtorch.drifters.io.read import read_fixes
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.model.skill import why_not_held_out
from lagtorch.drifters.settings import read_settings
from lagtorch.errors import LagtorchError


def score_splits(record: DrifterRecord, seeds: range) -> pd.DataFrame:
    """One row for each split, and their means."""
    splits = {seed: record.hold_out(seed).describe() for seed in seeds}
    scores = {seed: skill["rmse"] | {"coverage_90": skill["coverage_90"]} for seed, skill in splits.items()}
    table = pd.DataFrame.from_dict(scores, orient="index")
    table.loc["mean"] = table.mean()
    return table.assign(gain_over_inverse_distance=1 - table["model"] / table["inverse_distance"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tracks", nargs="+", help="files or folders of tracks")
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--estimate", choices=["smoother", "filter"], default="smoother")
    arguments = parser.parse_args()
    _, settings = read_settings({"estimate": arguments.estimate})
    for path in arguments.tracks:
        try:
            record = DrifterRecord.of(read_fixes(path), settings)
        except LagtorchError as error:
            parser.exit(2, f"Error: {error}\n")
        print(f"\n{Path(path).name}: RMS error of held-out velocities")
        reason = why_not_held_out(record.steps, settings.holdout)
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.splits)
        print(reason or score_splits(record, seeds).to_string(float_format="%.4f"), flush=True)


if __name__ == "__main__":
    main()
