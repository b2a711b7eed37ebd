"""Write the tables of docs/paper.md and leaderboards/README.md from the CSVs in leaderboards/.

python benchmarks/pages.py
"""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from claims import REGIMES, Results, all_claims

from lagtorch.results.digits import with_interval
from lagtorch.results.statistics import mean_of

ROOT = Path(__file__).resolve().parents[1]
START, END = "<!-- benchmarks/pages.py writes from here -->\n", "<!-- to here -->\n"


def markdown(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def beside_the_paper(results: Results) -> str:
    published, sections = pd.read_csv(ROOT / "benchmarks" / "published.csv"), []
    for experiment, rows in published.groupby("experiment", sort=False):
        cells = [
            [f"`{row.filter}`", row.tracers]
            + [
                cell
                for score in ("rmse", "corr")
                for cell in (
                    f"{results.mean(experiment, row.filter, score)[row.tracers]:.3f}",
                    f"{getattr(row, score):.2f}",
                )
            ]
            for row in rows.itertuples()
        ]
        header = ["filter", "tracers", "rmse", "published", "corr", "published"]
        sections.append(f"## `{experiment}` beside the published figures\n\n{markdown(header, cells)}")
    return "\n".join(sections)


def verdicts(results: Results) -> str:
    rows = [[claim.text, f"**{claim.verdict}**", claim.evidence] for claim in all_claims(results)]
    return "## The paper's claims\n\n" + markdown(["claim", "verdict", "measured"], rows)


def by_tracers(results: Results, experiment: str) -> str:
    seeds = results.table[results.table.experiment == experiment]
    counts, rows = sorted(seeds.tracers.unique()), []
    for (name, options), own in seeds.groupby(["filter", "options"]):
        cells = {
            tracers: with_interval(mean_of(list(some.rmse))) if (some.status == "ok").all() else "diverged"
            for tracers, some in own.groupby("tracers")
        }
        nees = own.groupby("tracers").nees.mean().dropna()
        calibration = (
            " to ".join(dict.fromkeys(f"{value:#.3g}".rstrip(".") for value in nees.agg(["min", "max"])))
            if len(nees)
            else ""
        )
        label = f"`{name}`" + ("" if options == "default" else f" {options}")
        order = (options != "default", (own.rmse / seeds.groupby("tracers").rmse.min()[own.tracers].to_numpy()).mean())
        rows.append((order, [label, *(cells.get(count, "") for count in counts), calibration]))
    header = ["rmse", *(f"{count} tracers" for count in counts), "nees"]
    return f"## `{experiment}`, {seeds.seed.nunique()} seeds\n\n" + markdown(header, [row for _, row in sorted(rows)])


def rewrite(path: Path, sections: list[str]) -> None:
    text = path.read_text(encoding="utf-8")
    head, tail = text[: text.index(START)], text[text.index(END) :]
    path.write_text(head + START + "\n" + "\n".join(sections) + "\n" + tail, encoding="utf-8")


def main() -> None:
    results = Results(ROOT / "leaderboards")
    rewrite(ROOT / "docs" / "paper.md", [verdicts(results), beside_the_paper(results)])
    experiments = [*REGIMES, "gb", "shallow_water", "estimation"]
    rewrite(ROOT / "leaderboards" / "README.md", [by_tracers(results, name) for name in experiments])


if __name__ == "__main__":
    main()
