"""The content of summary.json."""

from importlib.metadata import version
from typing import Any

import numpy as np

from lagtorch.drifters.grid import units_of
from lagtorch.drifters.io.fixes import iso_times
from lagtorch.drifters.model.plane import LocalPlane
from lagtorch.drifters.model.record import Record
from lagtorch.drifters.model.skill import HeldOut, why_not_held_out

FORMAT_VERSION = 1
_FEW_TRACKS, _FEW_STEPS = 3, 100


def summarise(record: Record, model: dict[str, Any] | None, held_out: HeldOut | None) -> dict[str, Any]:
    fixes, plane, settings = record.fixes, record.plane, record.settings
    ends = np.array([record.paths.time.min(), record.paths.time.max()])
    skill = None
    if held_out:
        skill = held_out.describe() | {"seed": settings.seed, "ids": [record.ids[i] for i in held_out.tracks]}
    return {
        "format": FORMAT_VERSION,
        "lagtorch": version("lagtorch"),
        "tracks": len(record.ids),
        "fixes": len(fixes.table),
        "dropped": {reason: int(count) for reason, count in fixes.dropped.items()},
        "period": (iso_times(ends) if fixes.dated else ends).tolist(),
        "units": units_of(fixes),
        "plane": {"longitude": plane.longitude, "latitude": plane.latitude} if isinstance(plane, LocalPlane) else None,
        "steps": len(record.steps),
        "step_duration": record.steps.usual_duration,
        "gaps": int(np.count_nonzero(~record.links & (np.diff(record.paths.track) == 0))),
        "estimate": settings.estimate,
        "dry_run": settings.dry_run,
        "model": model,
        "skill": skill,
        "notes": [*fixes.notes, *_cautions(record), *_skill_notes(record, skill)],
    }


def _cautions(record: Record) -> list[str]:
    if record.named:
        return []
    notes, steps = [], record.steps
    if len(steps) < _FEW_STEPS or len(record.ids) < _FEW_TRACKS or steps.crowd < 2:
        notes.append(
            "These are too few tracks at a time to tell changes in space from changes in time. Away from the tracks, "
            "the field and its error bars are guesses."
        )
    usual = float(np.median(record.paths.intervals()[record.links]))
    if record.settings.min_step is None and steps.usual_duration > 1.5 * usual:
        notes.append(
            f"Moves from fix to fix are mostly noise, so each step spans about {steps.usual_duration / usual:.0f} of "
            "them. Set min_step to choose otherwise."
        )
    jumps = np.abs(np.diff(record.paths.position, axis=0))[record.links] > 0.9 * np.ptp(record.paths.position, axis=0)
    if len(steps) >= _FEW_STEPS and not record.fixes.geographic and np.count_nonzero(jumps) > 2:
        notes.append("Some tracks jump across the whole region. If it is periodic, name the flow or unwrap them.")
    return notes


def _skill_notes(record: Record, skill: dict[str, Any] | None) -> list[str]:
    if skill is None:
        reason = why_not_held_out(record.steps, record.settings.holdout)
        return [reason] if reason and not record.settings.dry_run else []
    best = min(skill["rmse"], key=skill["rmse"].get)
    if best == "model":
        return []
    return [f"On the held-out tracks, the baseline '{best.replace('_', ' ')}' did at least as well as the model."]
