"""The commands `show`, `compare`, `draw` and `build`. The first two load no figures, and so start quickly."""

import argparse
import logging
import math
import os
import sys
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NoReturn

from lagtorch.cli.status import FAILED, INTERRUPTED, OK, REFUSED
from lagtorch.errors import LagtorchError
from lagtorch.results import published
from lagtorch.results.choose import choose_tables, two_filters
from lagtorch.results.compare import WORSE, compare, compare_filters
from lagtorch.results.display.across import render_across
from lagtorch.results.display.comparison import render_comparison
from lagtorch.results.display.layout import Latex, Markdown, Terminal
from lagtorch.results.display.ranked import render_ranked
from lagtorch.results.leaderboards import write_leaderboards, write_retired
from lagtorch.results.load import load_leaderboard
from lagtorch.results.parse import column_name
from lagtorch.results.ranking import RANKED_BY, ranked_tables
from lagtorch.results.rows import CHALLENGES, PUBLISHED, Row
from lagtorch.results.scores import in_order
from lagtorch.results.store import Store

_RESULTS = "results"
_TABLES = "leaderboards"
_PATH_HELP = f"a CSV, a folder of them, or the word {PUBLISHED}"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `lagtorch leaderboard` with these arguments, and return its exit code."""
    options = _parser().parse_args(arguments)
    try:
        return options.command(options)
    except (LagtorchError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        return INTERRUPTED


def _show(options: argparse.Namespace) -> int:
    path = _locate(options.path)
    rows = _load(path, options.published)
    scores = [column_name(name) for name in options.scores.split(",") if name.strip()]
    present = in_order(score for row in rows for score in row.means)
    if absent := [score for score in scores if score not in present]:
        raise LagtorchError(f"No row has the score {absent[0]!r}. Choose from: {', '.join(present) or 'none'}.")
    if options.across:
        stores = [Store(folder) for folder in (path, *path.resolve().parents[:2]) if Store(folder).folder.is_dir()]
        records = stores[0].records() if stores else []
        _print(render_across(rows, options.across, options.layout(), scores or [RANKED_BY], records, options.table))
    else:
        _print(render_ranked(_in_tables(rows, options.table), options.layout(), scores))
    return OK


def _compare(options: argparse.Namespace) -> int:
    metric = column_name(options.metric)
    if options.filters is not None:
        names = two_filters(options.filters)
        old = _load(_locate(options.old), beside_published=True, repeats=True)
        new = _load(_locate(options.new), beside_published=True, repeats=True) if options.new else old
        comparison = compare_filters(old, new, names, metric, options.tolerance)
    elif options.new:
        comparison = compare(_load(_locate(options.old)), _load(_locate(options.new)), metric, options.tolerance)
    else:
        raise LagtorchError("Give two leaderboards, OLD and NEW, or two filters of one, as in --filters denkf,mine.")
    _print(render_comparison(comparison, options.layout()))
    return FAILED if comparison.count(WORSE) else OK


def _draw(options: argparse.Namespace) -> int:
    from lagtorch.figures.build import draw_costs

    path = _locate(options.path)
    rows = _load(path, options.published)
    titles = options.table or [name for name in CHALLENGES if any(row.key.experiment == name for row in rows)]
    if not titles:
        raise LagtorchError(f"{path} holds no challenge. Name the tables to draw, as in --table qg,128.")
    problems = choose_tables(ranked_tables(rows), titles)
    draw_costs(rows, problems, options.out, width=options.width, titles=options.titles)
    _print(f"Wrote {options.out}")
    return OK


def _build(options: argparse.Namespace) -> int:
    from lagtorch.figures.formats import check_formats, check_width

    check_formats(options.formats)
    check_width(options.width)
    logging.basicConfig(format="%(message)s")
    store = Store(options.results_dir)
    retired = options.retired or options.before
    if retired and not store.retired(options.before):
        raise LagtorchError(f"{options.results_dir} holds no retired results{' that old' if options.before else ''}.")
    if not retired and not store.records():
        raise LagtorchError(
            f"No results are stored in {options.results_dir}, or all are retired (see --retired). "
            "Give the results_dir of a run, or make one: lagtorch +experiment=regime2"
        )
    for summary, seeds in (write_retired(store, options.before) if retired else write_leaderboards(store)).values():
        _print(f"Wrote {summary} and {seeds.name}")
    if options.figures and not retired:
        from lagtorch.figures.build import build_report

        names = ("formats", "width", "titles", "animation", "every_case", "published")
        wishes = {name: vars(options)[name] for name in names}
        _print(f"Wrote {build_report(store, force=True, **wishes)}")
    return OK


def _locate(path: str | None) -> Path:
    """Find the tables that a PATH means. Without one, those of the user go before the published ones."""
    if path:
        return published.FOLDER if path == PUBLISHED and not Path(path).exists() else Path(path)
    for folder in (Path(_RESULTS, _TABLES), Path(_TABLES), published.FOLDER):
        if folder.is_dir():
            print(f"Showing {folder}", file=sys.stderr)
            return folder
    raise LagtorchError(f"There is no {_RESULTS}/{_TABLES} here. Give the path of a CSV or of a folder of them.")


def _load(path: Path, beside_published: bool = False, repeats: bool = False) -> list[Row]:
    rows, notes = load_leaderboard(path)
    if beside_published:
        rows, reasons = published.with_published(rows, repeats)
        notes += reasons
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    return rows


def _in_tables(rows: list[Row], titles: Sequence[str]) -> list[Row]:
    chosen = choose_tables(ranked_tables(rows), titles)
    return [row for row in rows if row.key.problem in chosen]


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    for sign, stand_in in ((" ± ", " +-"), ("±", "+-"), ("†", "^")):
        if not sign.strip().encode(encoding, errors="ignore"):
            text = text.replace(sign, stand_in)
    try:
        print(text.encode(encoding, errors="replace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. The exit code must still be the verdict.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _tolerance(text: str) -> float:
    in_percent = text.endswith("%")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = math.nan
    # A bare 5 may mean 5%, and read as 500% it would let every change pass.
    if not 0 <= number < (math.inf if in_percent else 1):
        raise argparse.ArgumentTypeError(f"give a percentage such as 5% or a fraction such as 0.05, not {text!r}")
    return number / 100 if in_percent else number


def _moment(text: str) -> str:
    """Read a date or a time, which is local unless it names its zone, and spell it as the store does."""
    try:
        return datetime.fromisoformat(text).astimezone(UTC).isoformat()
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a date such as 2026-05-01 or 2026-05-01T14:30, not {text!r}") from None


def _formats(text: str) -> tuple[str, ...]:
    return tuple(name.strip().lower() for name in text.split(","))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(REFUSED, f"Error: {message}.\nSee {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="lagtorch leaderboard", description="Read, compare, draw and rebuild leaderboards.")
    commands = parser.add_subparsers(required=True, metavar="{show,compare,build,draw}")

    summary = "print ranked tables"
    show = commands.add_parser("show", help=summary, description=f"{summary.capitalize()}, with 95% intervals.")
    show.set_defaults(command=_show)
    show.add_argument("--scores", default="", metavar="A,B", help="the scores to show (default: as many as fit)")
    show.add_argument("--across", metavar="KEY", help="one score for each value of KEY, such as tracers or members")

    comparing = commands.add_parser(
        "compare",
        help="say which rows are better or worse",
        description="Say which rows of NEW are better or worse than the same rows of OLD. "
        "With --filters A,B, say whether B is better or worse than A.",
        epilog="Exits 0 when nothing is significantly worse, 1 when something is, and 2 when it cannot compare.",
    )
    comparing.set_defaults(command=_compare)
    comparing.add_argument("old", nargs="?", metavar="OLD", help=_PATH_HELP)
    comparing.add_argument("new", nargs="?", metavar="NEW", help="the same; with --filters it is OLD by default")
    comparing.add_argument("--filters", metavar="A,B", help="two rows, yours or published: 'denkf members=80,mine'")
    comparing.add_argument("--metric", default="rmse", help="any score that has an ideal (default: rmse)")
    comparing.add_argument(
        "--tolerance", type=_tolerance, default="2%", help="the smallest change that counts, as 2%% (default) or 0.02"
    )
    for command in (show, comparing):
        command.set_defaults(layout=Terminal)
        layouts = command.add_mutually_exclusive_group()
        layouts.add_argument("--markdown", dest="layout", action="store_const", const=Markdown, help="print Markdown")
        layouts.add_argument("--latex", dest="layout", action="store_const", const=Latex, help="print LaTeX (booktabs)")

    summary = "write the tables, figures and report again from what is stored"
    build = commands.add_parser("build", help=summary, description=f"{summary.capitalize()}. No filter is run.")
    build.set_defaults(command=_build)
    build.add_argument("results_dir", nargs="?", default=_RESULTS, metavar="RESULTS_DIR", help="(default: results)")
    build.add_argument(
        "--formats", type=_formats, default="png", metavar="A,B", help="of the figures: png (default), pdf, svg"
    )
    build.add_argument("--animation", action="store_true", help="also animate the flow and its estimate")
    build.add_argument(
        "--every-case", action="store_true", help="draw the close-up figures of every setting and tracer count"
    )
    build.add_argument("--no-figures", dest="figures", action="store_false", help="write only the tables")
    build.add_argument(
        "--retired", action="store_true", help="write the scores of earlier code as tables, in RESULTS_DIR/retired"
    )
    build.add_argument("--before", type=_moment, metavar="DATE", help="the same, as they stood before this date")

    summary = "draw skill against cost, with a panel for each challenge"
    draw = commands.add_parser("draw", help=summary, description=f"{summary.capitalize()}.")
    draw.set_defaults(command=_draw)
    draw.add_argument("--out", type=Path, default="challenges.png", metavar="FILE", help="(default: challenges.png)")

    for command in (show, draw):
        command.add_argument("path", nargs="?", metavar="PATH", help=f"{_PATH_HELP} (default: results, if there)")
        command.add_argument(
            "--table", action="append", default=[], metavar="TITLE", help="only this table, as in regime2,6; may repeat"
        )
    for command in (build, draw):
        command.add_argument("--width", type=float, metavar="INCHES", help="of every figure (default: 9 or less)")
        command.add_argument("--no-titles", dest="titles", action="store_false", help="leave out the headlines")
    for command in (show, build, draw):
        command.add_argument(
            "--no-published", dest="published", action="store_false", help="set no published rows beside your own"
        )
    return parser
