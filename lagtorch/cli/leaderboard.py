"""The commands `show`, `compare` and `build`. Each imports what it needs when it runs, so that all start quickly."""

import argparse
import logging
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from lagtorch.errors import LagtorchError

if TYPE_CHECKING:
    from lagtorch.results.rows import Row

EXIT_OK, EXIT_WORSE, EXIT_CANNOT, EXIT_INTERRUPTED = 0, 1, 2, 130
_RESULTS = "results"
_PUBLISHED = "leaderboards"


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return options.command(options)
    except (LagtorchError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return EXIT_CANNOT
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED


def _show(options: argparse.Namespace) -> int:
    from lagtorch.results.display import render_rows
    from lagtorch.results.parse import column_name
    from lagtorch.results.scores import in_order

    rows = _load(options.path or _default_tables())
    scores = [column_name(name) for name in (options.scores or "").split(",") if name.strip()]
    present = in_order(score for row in rows for score in row.estimates)
    if absent := [score for score in scores if score not in present]:
        raise LagtorchError(f"No row has the score {absent[0]!r}. Choose from: {', '.join(present) or 'none'}.")
    _print(render_rows(rows, options.markdown, scores=scores))
    return EXIT_OK


def _compare(options: argparse.Namespace) -> int:
    from lagtorch.results.compare import WORSE, compare, require_metric
    from lagtorch.results.compare_display import render_comparison
    from lagtorch.results.parse import column_name

    metric = column_name(options.metric)
    require_metric(metric)
    comparison = compare(_load(options.old), _load(options.new), metric, options.tolerance)
    _print(render_comparison(comparison, options.markdown))
    return EXIT_WORSE if comparison.count(WORSE) else EXIT_OK


def _build(options: argparse.Namespace) -> int:
    from lagtorch.figures.formats import check_formats
    from lagtorch.results.leaderboards import write_leaderboards
    from lagtorch.results.store import Store

    check_formats(options.formats)
    logging.basicConfig(format="%(message)s")
    store = Store(options.results_dir)
    if not store.records():
        raise LagtorchError(
            f"No results are stored in {options.results_dir}. Give the results_dir of a run, "
            "or make one: python -m lagtorch +experiment=regime2"
        )
    for paths in write_leaderboards(store).values():
        _print(f"Wrote {paths[0]} and {paths[1].name}")
    if options.figures:
        from lagtorch.figures.build import build_report

        report = build_report(
            store, formats=options.formats, animation=options.animation, every_case=options.every_case, force=True
        )
        _print(f"Wrote {report}")
    return EXIT_OK


def _default_tables() -> Path:
    for folder in (Path(_RESULTS, _PUBLISHED), Path(_PUBLISHED)):
        if folder.is_dir():
            print(f"Showing {folder}", file=sys.stderr)
            return folder
    raise LagtorchError(f"There is no {_RESULTS}/{_PUBLISHED} here. Give the path of a CSV or of a folder of them.")


def _load(path: str | Path) -> list["Row"]:
    from lagtorch.results.load import load_leaderboard

    board = load_leaderboard(path)
    for note in board.notes:
        print(f"Note: {note}", file=sys.stderr)
    return board.rows


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    if not "±".encode(encoding, errors="ignore"):
        text = text.replace(" ± ", " +-").replace("±", "+-")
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


def _formats(text: str) -> tuple[str, ...]:
    return tuple(name.strip().lower() for name in text.split(","))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(EXIT_CANNOT, f"Error: {message}.\nSee {self.prog} --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="python -m lagtorch.leaderboard", description="Read, compare and rebuild leaderboards.")
    commands = parser.add_subparsers(required=True, metavar="{show,compare,build}")

    summary = "print ranked tables"
    show = commands.add_parser("show", help=summary, description=f"{summary.capitalize()}, with 95% intervals.")
    show.set_defaults(command=_show)
    show.add_argument(
        "path", nargs="?", metavar="PATH", help="a CSV or a folder of them (default: results, else leaderboards)"
    )
    show.add_argument("--scores", metavar="A,B", help="the scores to show (default: as many as fit)")

    compare = commands.add_parser(
        "compare",
        help="say which rows are better or worse",
        description="Say which rows of NEW are better or worse than the same rows of OLD.",
        epilog="Exits 0 when nothing is significantly worse, 1 when something is, and 2 when it cannot compare.",
    )
    compare.set_defaults(command=_compare)
    compare.add_argument("old", metavar="OLD", help="a CSV or a folder of them")
    compare.add_argument("new", metavar="NEW", help="a CSV or a folder of them")
    compare.add_argument("--metric", default="rmse", help="any score that has an ideal (default: rmse)")
    compare.add_argument(
        "--tolerance", type=_tolerance, default="2%", help="the smallest change that counts, as 2%% (default) or 0.02"
    )
    for command in (show, compare):
        command.add_argument("--markdown", action="store_true", help="print Markdown")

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
    return parser
