"""Write the tables of the docs and of leaderboards/README.md from the CSVs in leaderboards/.

    python benchmarks/pages.py

A page asks for a table with two comments, such as `<!-- pages.py sweep experiment=qg -->` and `<!-- end -->`. The first
names a function of `TABLES` and its arguments, and whatever stands between the two is replaced.
"""

import re
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from statistics import fmean

import pandas as pd
from claims import Results, all_claims

from lagtorch.results.change import measure_change
from lagtorch.results.digits import significant, with_interval
from lagtorch.results.display.across import group_sweeps, sweep_table
from lagtorch.results.display.layout import Markdown
from lagtorch.results.display.ranked import ranked_table
from lagtorch.results.labels import take_out
from lagtorch.results.load import load_leaderboard
from lagtorch.results.ranking import ranked_tables
from lagtorch.results.rows import DEFAULT, TEST, ProblemKey, Row

ROOT = Path(__file__).resolve().parents[1]
PUBLISHED = ROOT / "leaderboards"
PAGES = (ROOT / "README.md", PUBLISHED / "README.md", *sorted(ROOT.glob("docs/*.md")))
CHALLENGES = {
    "far_fixes": "6 tracers that are seldom seen",
    "few_tracers": "64 tracers in turbulence",
    "coarse_model": "the same, with a wrong model",
}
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


def across(experiment: str, key: str, usual: str, filters: str, tracers: str = "6") -> str:
    """The mean `rmse` of some filters at each value of a setting, on the seeds that all these rows share.

    `usual` is the experiment's own value of that setting, which the CSV files leave out.
    """
    labels = filters.split(",")
    rows = [
        row
        for row in published_rows()
        if take_out(row.key, key)[0].problem == ProblemKey(experiment, DEFAULT, int(tracers))
        and row.key.label in labels
    ]
    seeds = set.intersection(*(set(row.results) for row in rows))
    cells: dict[str, dict[str, str]] = defaultdict(dict)
    for row in rows:
        value = take_out(row.key, key)[1].replace(DEFAULT, usual)
        results = [row.results[seed] for seed in seeds]
        has_finished = all(result.status == "ok" for result in results)
        mean = f"{fmean(result.scores['rmse'] for result in results):.2f}" if has_finished else "diverges"
        cells[value][row.key.label] = mean
    values = sorted(cells, key=float)
    lines = [[f"`{label}`", *(cells[value].get(label, "") for value in values)] for label in labels]
    return markdown([f"`{key}`", *(f"{float(value):g}" for value in values)], lines)


def ranked(experiment: str, scores: str, setting: str = DEFAULT, tracers: str = "", filters: str = "") -> str:
    """Several scores, in a ranked table for each tracer count or for one. `filters` keeps only those rows."""
    rows = rows_of(experiment, setting)
    if tracers:
        rows = [row for row in rows if row.key.tracers == int(tracers)]
    if filters:
        rows = [row for row in rows if row.key.label in filters.split(",")]
    tables = [ranked_table(table, scores.split(",")) for table in ranked_tables(rows).values()]
    return "\n\n".join(Markdown().table(table) for table in tables)


def challenges() -> str:
    """Who leads each challenge and at what cost, beside the network and the baseline."""
    lines = []
    for name, problem in CHALLENGES.items():
        (rows,) = ranked_tables(rows_of(name, DEFAULT)).values()
        leader = rows[0]
        scores = {row.key.label: f"{row.means['rmse'].mean:.2f}" for row in rows if not row.unfinished}
        cost = f"{leader.model_runs or 0:.0f} of {leader.budget:g}"
        lead = [f"`{leader.key.filter}`", f"**{scores[leader.key.label]}**", cost]
        lines.append([f"`{name}`", problem, *lead, scores.get("neural", ""), scores["climatology"]])
    return markdown(["challenge", "problem", "leader", "its `rmse`", "model runs", "`neural`", "`climatology`"], lines)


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
    """Our means at each tracer count, with the figures that the paper's authors list in brackets."""
    ours = {(row.key.label, row.key.tracers): row.means for row in rows_of(experiment, DEFAULT)}
    theirs = pd.read_csv(ROOT / "benchmarks" / "published.csv")
    theirs = theirs[theirs.experiment == experiment]
    lines = []
    for score in ("rmse", "corr"):
        for name, listed in theirs.groupby("filter", sort=False):
            pairs = zip(listed.tracers, listed[score], strict=True)
            cells = [f"{ours[name, tracers][score].mean:.2f} ({value:.2f})" for tracers, value in pairs]
            lines.append([f"{score} of `{name}`", *cells])
    return markdown(["tracers", *map(str, theirs.tracers.unique())], lines)


TABLES: list[Callable[..., str]] = [sweep, across, ranked, challenges, training, claims, beside_the_paper]


def answer(request: re.Match[str]) -> str:
    name, *words = shlex.split(request[2])
    (function,) = (function for function in TABLES if function.__name__ == name)
    return f"{request[1]}\n{function(**dict(word.split('=', 1) for word in words))}\n\n{request[3]}"


def main() -> None:
    for page in PAGES:
        page.write_text(REQUEST.sub(answer, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    main()
