"""The `setting` and `options` of a row: what differs from the experiment's protocol and from the filter's file.

A row is labelled from its resolved settings, which are stored with it:

    {"flow_name": "gb", "flow": {...}, "duration": 400, ..., "assumed": {}, "dtype": "float64", "filter": {...}}
"""

import json
from collections.abc import Iterator, Mapping

from lagtorch.catalog import without_protocol
from lagtorch.config.composer import CONF_DIR, Composer, Values, resolve_each
from lagtorch.config.overrides import key_of
from lagtorch.config.settings import LABEL_KEYS
from lagtorch.config.targets import OBJECT
from lagtorch.results.rows import DEFAULT

_ABSENT = object()


def setting_label(composer: Composer, experiment: str, tracers: int, settings: Values) -> str:
    """List the resolved settings that differ from the experiment's own, as in "duration=40 flow.beta=1"."""
    flow = settings["flow_name"]
    known_experiment = experiment if composer.file("experiment", experiment) else None
    standard = composer.choose(known_experiment)
    changes = []
    if flow != standard.flow:
        standard = composer.choose(known_experiment, flow if OBJECT not in settings["flow"] else None)
        changes = [f"flow={flow}"] if known_experiment else []
    values = resolve_each(standard.values | {"tracers": tracers}, ["flow", *LABEL_KEYS])
    values["flow"] = without_protocol(values["flow"] or {})
    # A result of an earlier release lacks the settings that came later.
    compared = [key for key in values if key in settings]
    changes += _differences({key: settings[key] for key in compared}, {key: values[key] for key in compared})
    return _label(changes)


def options_label(composer: Composer, experiment: str, tracers: int, name: str, settings: Values) -> str:
    """List a filter's options that differ from those in its file, as in "members=100".

    The options that a built-in experiment gives a filter were tuned for it, and count as the defaults there.
    """
    options = settings["filter"]
    if composer.file("filters", name) is None:  # it is defined in an experiment's file, or in Python
        return _label(_differences({key: options[key] for key in options if key not in ("_target_", OBJECT)}, {}))
    is_tuned = (CONF_DIR / "experiment" / f"{experiment}.yaml").is_file()
    standard = composer.filter_in(composer.choose(experiment), name) if is_tuned else composer.written("filters", name)
    if "${" in str(standard):
        context = {"tracers": tracers, **settings, "filters": {name: standard}}
        standard = resolve_each(context, list(standard), below=("filters", name))
    return _label(_differences(options, standard))


def _flatten(values: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield each value of nested settings with its dotted key."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _differences(actual: Values, standard: Values) -> list[str]:
    given = dict(_flatten(actual))
    expected = dict(_flatten(standard))
    changed = [f"{key}={_as_typed(value)}" for key, value in given.items() if value != expected.get(key, _ABSENT)]
    return changed + [f"~{key}" for key in expected if key not in given]


def _label(changes: list[str]) -> str:
    return " ".join(sorted(changes, key=key_of)) or DEFAULT


def _as_typed(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
