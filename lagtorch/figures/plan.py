"""Which figures a store calls for. They come in sheets, each of which is drawn again, or kept, as a whole."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from lagtorch import catalog
from lagtorch.figures.drawing import Chart
from lagtorch.figures.flow import animation, fields, regime, series, spectra
from lagtorch.figures.learning import convergence, options, parameters
from lagtorch.figures.scores import calibration, costs, over_time, standings, sweeps
from lagtorch.figures.stored import StoredTable, stored_tables
from lagtorch.results.labels import TRACERS
from lagtorch.results.rows import DEFAULT, TUNING, ProblemKey
from lagtorch.results.store import Record, Store, safe_name

ANIMATION = "animation"
CLOSE_UP = "close-up"
_MAP = "map"
_CLOSE_UPS = (
    standings.scores,
    costs.seconds,
    costs.model_runs,
    over_time.error_over_time,
    series.time_series,
    fields.velocity_fields,
    spectra.error_spectra,
    calibration.calibration,
    convergence.convergence,
    options.learned_options,
    parameters.parameter_planes,
    parameters.learned_spectra,
    parameters.energy_plane,
)
_SWEEPS = (sweeps.skill, sweeps.uncertainty, sweeps.information)
_MOST_PANELS = 3

Subject = TypeVar("Subject")


class Sheet(NamedTuple):
    """Figures that depend on the results of `tables` alone.

    Each painter yields any number of charts, which go to `folder`/<chart's name><suffix>.<format>. A sheet that is not
    `essential` is drawn on request, or if it has been drawn before.
    """

    kind: str
    heading: str
    folder: str
    suffix: str
    tables: Sequence[StoredTable]
    painters: Sequence[partial[Iterator[Chart]]]
    essential: bool = True

    @property
    def key(self) -> str:
        return f"{self.folder}/{self.kind}{self.suffix}"


def plan_sheets(store: Store, records: Sequence[Record], published: bool = True) -> list[Sheet]:
    """List the sheets of all experiments in the order of the report, with or without the `published` rows."""
    by_experiment = defaultdict(list)
    for record in records:
        by_experiment[record.experiment].append(record)
    sheets = []
    alike = defaultdict(list)
    for members in by_experiment.values():
        tables = stored_tables(store, members, published)
        close_ups = _close_up_sheets(tables)
        # A turbulent flow opens with its map of truth, estimate and error.
        opening = next(sheet for sheet in close_ups if sheet.kind == _MAP and sheet.tables[0] is _reference(tables))
        sheets.append(opening)
        for sweep in sweeps.find_sweeps(tables):
            kind = "sweep" if sweep.name == TRACERS else f"sweep-{sweep.name}"
            sheets.append(_sheet(kind, sweep.problem, sweep.tables, _SWEEPS, sweep))
            if sweep.name == TRACERS:
                alike[sweep.problem[1:], _line_up(sweep.tables)].append(sweep)
        sheets += [sheet for sheet in close_ups if sheet is not opening]
    return [_overview(store, group[:_MOST_PANELS]) for group in alike.values() if len(group) > 1] + sheets


def _close_up_sheets(tables: list[StoredTable]) -> list[Sheet]:
    newest = max(tables, key=lambda table: (max(record.created for record in table.records), table.problem.tracers))
    essential = {_reference(tables), newest}
    by_setting = defaultdict(list)
    for table in tables:
        by_setting[table.problem._replace(tracers=0)].append(table)
    kinds = {_MAP: (fields.vorticity_fields,), ANIMATION: (animation.animation,), CLOSE_UP: _CLOSE_UPS}
    sheets = []
    for problem, members in by_setting.items():
        reference = _reference(members)
        flow = _sheet("regime", problem, [reference], [regime.regime], reference)
        sheets.append(flow._replace(essential=not essential.isdisjoint(members)))
        for table in members:
            for kind, painters in kinds.items():
                sheet = _sheet(kind, table.problem, [table], painters, table)
                sheets.append(sheet._replace(essential=table in essential))
    return sheets


def _overview(store: Store, group: list[sweeps.Sweep]) -> Sheet:
    """Plan the figure that shows the sweeps of several experiments side by side."""
    # Colours are given out again, since filters of different experiments now meet in one figure.
    records = [record for sweep in group for table in sweep.tables for record in table.records]
    tables = stored_tables(store, records, published=False)
    panels = [sweep for sweep in sweeps.find_sweeps(tables) if sweep.name == TRACERS]
    suffix = _slug("_".join(sweep.problem.experiment for sweep in group)) + _suffix(group[0].problem)
    return Sheet("overview", "", "", suffix, tables, [partial(sweeps.skill_by_experiment, panels)])


def _reference(tables: Sequence[StoredTable]) -> StoredTable:
    """Find the table nearest to the experiment's own setting and tracer count."""
    name = tables[0].problem.experiment
    usual = catalog.experiment(name).tracers if name in catalog.names("experiment") else 0

    def distance(table: StoredTable) -> tuple[bool, bool, int]:
        return table.problem.split == TUNING, table.problem.setting != DEFAULT, abs(table.problem.tracers - usual)

    return min(tables, key=distance)


def _line_up(tables: Sequence[StoredTable]) -> frozenset[str]:
    """Name a built-in experiment's own filters, whichever were run; or else those that were run."""
    if tables[0].problem.experiment in catalog.names("experiment"):
        return frozenset(catalog.experiment(tables[0].problem.experiment).filters)
    return frozenset(row.key.filter for table in tables for row in table.rows)


def _sheet(
    kind: str,
    problem: ProblemKey,
    tables: Sequence[StoredTable],
    painters: Sequence[Callable[[Subject], Iterator[Chart]]],
    subject: Subject,
) -> Sheet:
    bound = [partial(painter, subject) for painter in painters]
    return Sheet(kind, problem.title, safe_name(problem.experiment), _suffix(problem), tables, bound)


def _suffix(problem: ProblemKey) -> str:
    tracers = f"_L{problem.tracers}" if problem.tracers else ""
    setting = "" if problem.setting == DEFAULT else _slug(problem.setting.replace("=", "-"))
    return tracers + setting + ("_tuning" if problem.split == TUNING else "")


def _slug(text: str) -> str:
    """Make a part of a file name. Texts that had to be changed get a checksum, and so stay apart."""
    name = safe_name(text)
    return f"_{name}" if name == text.replace(" ", "_") else f"_{name}-{zlib.crc32(ascii(text).encode()):08x}"
