"""Keeps the results of an earlier lagtorch that are still right, by giving them today's settings and fingerprint."""

import math
from collections.abc import Callable
from dataclasses import replace

from lagtorch import catalog
from lagtorch.config.composer import Values, resolve_each
from lagtorch.config.settings import LABEL_KEYS
from lagtorch.experiments.stored.objects import plain
from lagtorch.experiments.stored.plan import has_plugins, targets
from lagtorch.old_names import current_name
from lagtorch.results.labels import read_label
from lagtorch.results.releases import class_of, presumed_looks_ahead
from lagtorch.results.store import Record
from lagtorch.versions import raised_score_versions, raised_versions

_FIRST_FORMAT_WITH_VERSIONS = 3
_SUSPECT_RMSE = 5  # a run with a larger error may count as diverged
_LEARNED = ("LearnedLSM", "DataDrivenLSM", "LikelihoodLSM", "SweptLSM", "FreeRun")


def migrated(record: Record, fingerprint: Callable[[list[str]], str]) -> Record:
    """Give a result as today's lagtorch would store it. One that is not known to be right keeps its fingerprint.

    Args:
        record: A stored result.
        fingerprint: Gives today's fingerprint of the code behind some `_target_` names.
    """
    is_released = record.format_version < _FIRST_FORMAT_WITH_VERSIONS
    if is_released and not _is_still_right(record):
        return record
    record = replace(record, settings=_todays_settings(record))
    if not is_released:
        return record
    looks_ahead = record.looks_ahead
    if looks_ahead is None:
        looks_ahead = presumed_looks_ahead(record.experiment, record.setting, record.filter, record.options)
    return replace(record, code=fingerprint(targets(record.settings)), looks_ahead=looks_ahead)


def _todays_settings(record: Record) -> Values:
    """Add the settings and options that came later. Their defaults change no number, or a version would be raised."""
    stored = record.settings
    defaults = resolve_each(catalog.built_in().choose(None).values, LABEL_KEYS)
    flow = _completed(stored["flow"], "flow", stored["flow_name"], record.setting)
    filter = _completed(stored["filter"], "filters", record.filter, record.options)
    return defaults | stored | {"flow": flow, "filter": filter}


def _completed(options: Values, group: str, name: str, label: str) -> Values:
    if "_target_" not in options:
        return options
    options = options | {"_target_": current_name(options["_target_"])}
    if name not in catalog.names(group):
        return options
    defaults = catalog.built_in().entry(group, name)
    if defaults["_target_"] != options["_target_"]:
        return options
    if group == "flow":
        defaults = catalog.without_protocol(defaults)
    removed = {key.removeprefix("~").removeprefix("flow.") for key in read_label(label) if key.startswith("~")}
    return plain({key: value for key, value in defaults.items() if key not in removed}) | options


def _is_still_right(record: Record) -> bool:
    """Judge a result of release 0.1 or 0.2.

    Those had no versions. Each flow and filter counts as version 1, less the cases that were corrected. Their
    fingerprint mixed a user's code with lagtorch's, so nothing shows that a user's code is unchanged.
    """
    if has_plugins(record.settings) or record.score_versions != raised_score_versions():
        return False
    return not raised_versions(map(current_name, targets(record.settings))) and not _was_corrected(record)


def _was_corrected(record: Record) -> bool:
    """Tell the cases that a release may have got wrong. The limits err on the side of computing a result again."""
    settings = record.settings
    filter = class_of(settings["filter"]["_target_"])
    if max(record.scores.get(score, 0) for score in ("rmse", "rmse_lower")) > _SUSPECT_RMSE:
        return True
    if filter not in _LEARNED:
        return False
    fix_interval = settings.get("fix_interval") or settings["dt"]
    has_few_fixes = settings.get("fix_loss", 0) > 0.5 or (settings.get("lifetime") or math.inf) < fix_interval
    is_layered = class_of(settings["flow"]["_target_"]) == "QuasiGeostrophicModel"
    has_saved_model = bool(settings["filter"].get("model"))  # its file had lost the layers
    if has_few_fixes or (is_layered and has_saved_model):
        return True
    # These ignored the modes that they leave out, and in release 0.1 they learned badly from precise tracks.
    is_precise = record.format_version == 1 and settings["tracer_noise"] < 0.25
    return filter in ("LikelihoodLSM", "SweptLSM") and (is_layered or is_precise)
