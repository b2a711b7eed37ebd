"""Made-up results for the tests of leaderboards."""

import csv
from pathlib import Path

from lagtorch.results.rows import rows_of
from lagtorch.results.store import Record, Store

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "leaderboards_v1"
WITH_SPLIT = VERSION_1.with_name("leaderboards_v1_with_split")
PUBLISHED = Path(__file__).parents[2] / "leaderboards"
SPREAD = (0.30, 0.36, 0.27, 0.33, 0.31, 0.38, 0.29, 0.34)
JITTER = (1.004, 0.997, 1.001, 0.998, 1.003, 0.996, 1.002, 0.999)


def results(name, values, *, first_seed=0, score="rmse", scores=None, **fields):
    """One record for each value, which is a score or else the status of a seed that did not finish."""
    common = {"experiment": "regime2", "setting": "default", "tracers": 6, "filter": name, "options": "default"}
    common |= {"code": "c0de", "knows": "modes", "causal": True, "seconds": 1.5}
    records = []
    for seed, value in enumerate(values, first_seed):
        finished = not isinstance(value, str)
        own = {"seed": seed, "truth": f"t{seed}", "status": "ok" if finished else value}
        records.append(Record(scores={score: value, **(scores or {})} if finished else {}, **common | own | fields))
    return records


def rows(name, values, **fields):
    return rows_of(results(name, values, **fields))


def scaled(factor, count=4):
    """The scores of SPREAD times `factor`, with a little noise."""
    return [factor * value * jitter for value, jitter in zip(SPREAD[:count], JITTER, strict=False)]


def stored(folder, records):
    store = Store(folder)
    for record in records:
        store.put(record)
    return store


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
