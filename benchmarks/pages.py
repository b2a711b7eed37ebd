"""Write the tables of the docs and of leaderboards/README.md from the CSVs in leaderboards/.

    python benchmarks/pages.py

A page asks for a table with two comments, such as `<!-- pages.py sweep experiment=qg -->` and `<!-- end -->`. The first
names a function of `TABLES` and its arguments, and whatever stands between the two is replaced.
"""

import re
import shlex
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd
from claims import Results, all_claims

from lagtorch.results.change import measure_change
from lagtorch.results.digits import significant, with_interval
from lagtorch.results.display.across import group_sweeps, sweep_table
from lagtorch.results.display.layout import Markdown
from lagtorch.results.display.ranked import ranked_table
from lagtorch.results.load import load_leaderboard
from lagtorch.results.ranking import ranked_tables
from lagtorch.results.rows import DEFAULT, TEST, Row

ROOT = Path(__file__).resolve().parents[1]
PUBLISHED = ROOT / "leaderboards"
PAGES = ("docs/paper.md", "docs/leaderboards.md", "docs/turbulence.md", "leaderboards/README.md")
REQUEST = re.compile(r"(<!-- pages\.py (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


@cache
def published_rows() -> list[Row]:
    return [row for row in load_leaderboard(PUBLISHED).rows if row.key.split == TEST]


def rows_of(experiment: str, setting: str) -> list[Row]:
    return [row for row in published_rows() if (row.key.experiment, row.key.setting) == (experiment, setting)]


def markdown(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def sweep(experiment: str, score: str = "rmse", beside: str = "spread_skill") -> str:
    """One score at each tracer count, and the range that the score `beside` covers."""
    ((problem, filters),) = group_sweeps(rows_of(experiment, DEFAULT), "tracers").items()
    table = sweep_table(problem, filters, "tracers", score)
    ranges = []
    for label in table.columns["filter"]:
        rows = filters[label.removesuffix(" †")].values()
        means = sorted(row.means[beside].mean for row in rows if beside in row.means and not row.unfinished)
        ranges.append(" to ".join(dict.fromkeys(map(significant, means[:1] + means[-1:]))))
    return Markdown().table(replace(table, columns=table.columns | {beside: ranges}))


def ranked(experiment: str, scores: str, setting: str = DEFAULT) -> str:
    """Several scores, in a ranked table for each tracer count."""
    tables = [ranked_table(rows, scores.split(",")) for rows in ranked_tables(rows_of(experiment, setting)).values()]
    return "\n\n".join(Markdown().table(table) for table in tables)


def training() -> str:
    """What each learned filter loses when it must learn from another record than the one that is scored."""
    by_key = {row.key: row for row in published_rows()}
    lines = []
    rows = [row for row in published_rows() if row.key.setting == "training=separate"]
    for separate in sorted(rows, key=lambda row: (row.key.filter, row.key.experiment)):
        same = by_key[separate.key._replace(setting=DEFAULT)]
        change = measure_change(same, separate, "rmse")
        assert change is not None and change.pairs == separate.seeds == same.seeds, separate.key
        value, low, high = (f"{fraction:+.1%}" for fraction in change.difference[:3])
        means = [with_interval(row.means["rmse"]) for row in (same, separate)]
        lines.append([f"`{same.key.label}`", f"`{same.key.experiment}`", *means, f"{value} ({low} to {high})"])
    return markdown(["filter", "experiment", "`same` †", "`separate`", "change (95% interval)"], lines)


def claims() -> str:
    """The paper's claims, each with its verdict."""
    rows = [[claim.text, f"**{claim.verdict}**", claim.evidence] for claim in all_claims(Results(PUBLISHED))]
    return markdown(["claim", "verdict", "measured"], rows)


def beside_the_paper(experiment: str) -> str:
    """Our means beside the figures that the paper's authors list."""
    ours = {(row.key.label, row.key.tracers): row.means for row in rows_of(experiment, DEFAULT)}
    lines = []
    for theirs in pd.read_csv(ROOT / "benchmarks" / "published.csv").to_dict("records"):
        if theirs["experiment"] == experiment:
            means = ours[theirs["filter"], theirs["tracers"]]
            lines.append([f"`{theirs['filter']}`", theirs["tracers"]])
            for score in ("rmse", "corr"):
                lines[-1] += [f"{means[score].mean:.3f}", f"{theirs[score]:.2f}"]
    return markdown(["filter", "tracers", "rmse", "published", "corr", "published"], lines)


TABLES: list[Callable[..., str]] = [sweep, ranked, training, claims, beside_the_paper]


def answer(request: re.Match[str]) -> str:
    name, *words = shlex.split(request[2])
    (function,) = (function for function in TABLES if function.__name__ == name)
    return f"{request[1]}\n{function(**dict(word.split('=', 1) for word in words))}\n\n{request[3]}"


def main() -> None:
    for page in (ROOT / name for name in PAGES):
        page.write_text(REQUEST.sub(answer, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
