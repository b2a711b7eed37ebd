"""Which figures a store calls for, in sheets that are drawn, or kept as they are, as a whole."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from lagtorch import catalog
from lagtorch.figures import learning, standings, sweeps
from lagtorch.figures.animation import animation
from lagtorch.figures.calibration import calibration
from lagtorch.figures.cases import DEFAULT, Case, setting_heading
from lagtorch.figures.marks import Chart
from lagtorch.figures.regime import regime
from lagtorch.figures.series import time_series
from lagtorch.figures.velocity import velocity_fields
from lagtorch.results.store import safe_name

ANIMATION, CLOSE_UP = "animation", "close-up"
_CLOSE_UPS = (
    standings.scores,
    standings.cost,
    time_series,
    velocity_fields,
    calibration,
    learning.convergence,
    learning.parameter_planes,
    learning.learned_spectra,
    learning.energy_plane,
)
_SWEEPS = (sweeps.skill_against_tracers, sweeps.information_against_tracers, sweeps.uncertainty_against_tracers)
_MOST_PANELS = 3

Painter = Callable[..., Iterator[Chart]]


class Sheet(NamedTuple):
    """Figures that depend on the results of `cases` alone. Each goes to `folder`/<its name><suffix>.<format>."""

    kind: str
    heading: str
    folder: str
    suffix: str
    cases: Sequence[Case]
    painters: Sequence[partial[Iterator[Chart]]]
    essential: bool = True  # others are drawn on request, or if they have been drawn before

    @property
    def key(self) -> str:
        return f"{self.folder}/{self.kind}{self.suffix}"


def experiment_sheets(cases: Sequence[Case]) -> list[Sheet]:
    """The sheets of one experiment, in the order of the report."""
    close_ups = {
        reference_case(cases),
        max(cases, key=lambda case: (max(r.created for r in case.records), case.tracers)),
    }
    sheets = []
    for setting, members in _by_setting(cases).items():
        heading, suffix = setting_heading(cases[0].experiment, setting), _setting_suffix(setting)
        if len(members) > 1:
            sheets.append(_sheet("sweep", heading, suffix, members, _SWEEPS, members))
        for case in members:
            if sweeps.swept_options(case):
                sheets.append(_case_sheet("options", case, [sweeps.skill_against_options]))
        reference = reference_case(members)
        flow = _sheet("regime", heading, suffix, [reference], [regime], reference)
        sheets.append(flow._replace(essential=not close_ups.isdisjoint(members)))
        for case in members:
            own = (_case_sheet(ANIMATION, case, [animation]), _case_sheet(CLOSE_UP, case, _CLOSE_UPS))
            sheets += [sheet._replace(essential=case in close_ups) for sheet in own]
    return sheets


def overview_sheets(experiments: Collection[Sequence[Case]]) -> list[Sheet]:
    """Sweeps of several experiments side by side, where they share a setting and their filters."""
    groups = defaultdict(list)
    for cases in experiments:
        for setting, members in _by_setting(cases).items():
            if len(members) > 1:
                groups[setting, _line_up(members)].append(members)
    sheets = []
    for (setting, _), group in groups.items():
        if len(group := group[:_MOST_PANELS]) > 1:
            suffix = _slug("_".join(members[0].experiment for members in group)) + _setting_suffix(setting)
            cases = [case for members in group for case in members]
            sheets.append(Sheet("overview", "", "", suffix, cases, [partial(sweeps.skill_by_experiment, group)]))
    return sheets


def reference_case(cases: Sequence[Case]) -> Case:
    """The case nearest to the experiment's own setting and tracer count."""
    name = cases[0].experiment
    own = catalog.experiment(name).tracers if name in catalog.names("experiment") else 0
    return min(cases, key=lambda case: (case.setting != DEFAULT, abs(case.tracers - own)))


def _line_up(cases: Sequence[Case]) -> frozenset[str]:
    """A built-in experiment's own filters, whichever were run; else those that were run."""
    if cases[0].experiment in catalog.names("experiment"):
        return frozenset(catalog.experiment(cases[0].experiment).filters)
    return frozenset(row.filter for case in cases for row in case.rows)


def _by_setting(cases: Sequence[Case]) -> dict[str, list[Case]]:
    settings = defaultdict(list)
    for case in cases:
        settings[case.setting].append(case)
    return settings


def _sheet(
    kind: str, heading: str, suffix: str, cases: Sequence[Case], painters: Sequence[Painter], subject: Any
) -> Sheet:
    folder = safe_name(cases[0].experiment)
    return Sheet(kind, heading, folder, suffix, cases, [partial(p, subject) for p in painters])


def _case_sheet(kind: str, case: Case, painters: Sequence[Painter]) -> Sheet:
    return _sheet(kind, case.heading, f"_L{case.tracers}{_setting_suffix(case.setting)}", [case], painters, case)


def _setting_suffix(setting: str) -> str:
    return "" if setting == DEFAULT else _slug(setting.replace("=", "-"))


def _slug(text: str) -> str:
    """A part of a file name. Texts that had to be changed get a checksum, and so stay apart."""
    name = safe_name(text)
    return f"_{name}" if name == text.replace(" ", "_") else f"_{name}-{zlib.crc32(ascii(text).encode()):08x}"
