"""The content of summary.json."""

from importlib.metadata import version
from typing import TypedDict

import numpy as np

from lagtorch.drifters.io.fixes import iso_times
from lagtorch.drifters.model.field import Description, Field
from lagtorch.drifters.model.layered.describe import BackgroundSummary, WindSummary, describe_background, describe_wind
from lagtorch.drifters.model.layered.field import LayeredField
from lagtorch.drifters.model.record import DrifterRecord
from lagtorch.drifters.model.skill import HeldOut, Skill, why_not_held_out
from lagtorch.drifters.velocity_file import units_of

FORMAT_VERSION = 3  # adds `background`, `wind`, `model.coast_reach` and `skill.rmse_without`
_FEW_TRACKS = 3
_FEW_STEPS = 100
_UNFINISHED = "Skill was not measured, because the run ended before that."


class SkillSummary(Skill):
    """The skill, and which tracks it was measured on."""

    seed: int
    ids: list[str]


class Summary(TypedDict):
    """The keys of summary.json. docs/drifters.md describes each of them."""

    format: int
    lagtorch: str
    tracks: int
    fixes: int
    dropped: dict[str, int]
    period: list[str] | list[float]
    units: dict[str, str]
    plane: dict[str, float] | None
    steps: int
    step_duration: float
    gaps: int
    estimate: str
    dry_run: bool
    model: Description | None
    background: BackgroundSummary | None
    wind: WindSummary | None
    skill: SkillSummary | None
    notes: list[str]


def summarise(record: DrifterRecord, field: Field | None, notes: list[str]) -> Summary:
    """Describe the record and the model, before any skill is measured. `notes` join those of the record."""
    fixes = record.fixes
    centre = record.plane.centre
    settings = record.settings
    ends = np.array([record.paths.time.min(), record.paths.time.max()])
    no_skill = [] if settings.dry_run else [why_not_held_out(record.steps, settings.holdout) or _UNFINISHED]
    return Summary(
        format=FORMAT_VERSION,
        lagtorch=version("lagtorch"),
        tracks=len(record.ids),
        fixes=len(fixes.table),
        dropped={reason: int(count) for reason, count in fixes.dropped.items()},
        period=(iso_times(ends) if fixes.dated else ends).tolist(),
        units=units_of(fixes),
        plane={"longitude": centre[0], "latitude": centre[1]} if centre else None,
        steps=len(record.steps),
        step_duration=record.steps.median_span,
        gaps=int(np.count_nonzero(~record.links & (np.diff(record.paths.track) == 0))),
        estimate=settings.estimate,
        dry_run=settings.dry_run,
        model=field.describe() if field else None,
        background=describe_background(field) if isinstance(field, LayeredField) else None,
        wind=describe_wind(field) if isinstance(field, LayeredField) else None,
        skill=None,
        notes=[*fixes.notes, *([] if record.named else _cautions(record)), *notes, *no_skill],
    )


def add_skill(summary: Summary, record: DrifterRecord, held_out: HeldOut) -> Summary:
    """Return a copy of the summary with the skill on these held-out tracks."""
    ids = [record.ids[number] for number in held_out.tracks]
    skill = SkillSummary(**held_out.describe(), seed=record.settings.seed, ids=ids)
    notes = [note for note in summary["notes"] if note != _UNFINISHED]
    best = min(skill["rmse"], key=lambda name: skill["rmse"][name])
    if best != "model":
        baseline = best.replace("_", " ")
        notes.append(f"On the held-out tracks, the baseline '{baseline}' did at least as well as the model.")
    return {**summary, "skill": skill, "notes": notes}


def _cautions(record: DrifterRecord) -> list[str]:
    notes = []
    steps = record.steps
    if len(steps) < _FEW_STEPS or len(record.ids) < _FEW_TRACKS or steps.concurrent_count < 2:
        notes.append(
            "These are too few tracks at a time to tell changes in space from changes in time. Away from the tracks, "
            "the field and its error bars are guesses."
        )
    moves = steps.median_span / record.paths.median_interval(record.links)
    if record.settings.min_step is None and moves > 1.5:
        notes.append(
            f"Moves from fix to fix are mostly noise, so each step spans about {moves:.0f} of them. Set min_step to "
            "choose otherwise."
        )
    jumps = np.abs(np.diff(record.paths.position, axis=0))[record.links] > 0.9 * np.ptp(record.paths.position, axis=0)
    if len(steps) >= _FEW_STEPS and not record.fixes.geographic and np.count_nonzero(jumps) > 2:
        notes.append("Some tracks jump across the whole region. If it is periodic, name the flow or unwrap them.")
    return notes
