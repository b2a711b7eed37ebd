"""The `setting` and `options` of a row: what differs from the experiment's protocol and from the filter's file."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lagtorch.catalog import PROTOCOL_KEYS
from lagtorch.cli.composer import Composer, plain
from lagtorch.cli.overrides import is_file, key_of, quote

DEFAULT = "default"
_ABSENT = object()


def protocol(flow_name: str | None, values: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a job's values that decides its `setting`."""
    flow = {key: value for key, value in values.get("flow", {}).items() if key not in PROTOCOL_KEYS}
    shared = {key: values.get(key) for key in (*PROTOCOL_KEYS, "dtype")}
    return canonical({"flow_name": flow_name, "flow": flow, **shared})


def canonical(value: Any) -> Any:
    """`value` with whole numbers as integers, so that 40 and 40.0 are one setting."""
    if isinstance(value, Mapping):
        return {str(key): canonical(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [canonical(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value


def file_digests(settings: Mapping[str, Any], folder: Path = Path()) -> dict[str, str]:
    """The content of each file that an option names: a saved model that changes makes another result."""
    options = _flatten({"flow": settings["flow"], "filter": settings["filter"]})
    paths = {key: folder / value for key, value in options if isinstance(value, str) and not key.endswith("_target_")}
    return {key: _digest(path) for key, path in paths.items() if is_file(str(path))}


class Labels:
    """Labels resolved settings against the YAML files as they are now."""

    def __init__(self, composer: Composer) -> None:
        self._composer = composer
        self._protocols: dict[tuple[str, str | None], dict[str, Any]] = {}
        self._filters: dict[str, Any] = {}

    def setting(self, experiment: str, settings: Mapping[str, Any]) -> str:
        standard, changes = self._protocol(experiment, None), []
        if settings["flow_name"] != standard["flow_name"]:
            changes.append(f"flow={settings['flow_name']}")
            standard = self._protocol(experiment, settings["flow_name"])
        changes += _differences({key: settings[key] for key in standard}, standard)
        return " ".join(sorted(changes, key=key_of)) or DEFAULT

    def options(self, name: str, tracers: int, settings: Mapping[str, Any]) -> str:
        standard = self.filter_file(name)
        if standard is None:  # defined in an experiment's file, or on the command line
            standard = {"_target_": settings["filter"].get("_target_")}
        elif "${" in json.dumps(standard, default=str):
            standard = _interpolated(name, standard, {**settings, "tracers": tracers})
        return " ".join(sorted(_differences(settings["filter"], canonical(standard)), key=key_of)) or DEFAULT

    def filter_file(self, name: str) -> dict[str, Any] | None:
        """What filters/`name`.yaml holds under its top key."""
        if name not in self._filters:
            path, content = self._composer.file("filters", name), None
            with self._composer.explained():
                config: Any = OmegaConf.load(path) if path else {}
            if "defaults" in config:  # it builds on another file
                config = self._composer.compose([f"filters={quote(name)}"]).get("filters", {})
            if OmegaConf.is_dict(config) and OmegaConf.is_dict(config.get(name)):
                content = OmegaConf.to_container(config[name])
            self._filters[name] = content
        return self._filters[name]

    def _protocol(self, experiment: str, flow_name: str | None) -> dict[str, Any]:
        if (experiment, flow_name) not in self._protocols:
            flow = [f"flow={quote(flow_name)}"] if flow_name else []
            config = self._composer.compose([f"+experiment={quote(experiment)}", "filters=[]", *flow])
            with self._composer.explained():
                self._protocols[experiment, flow_name] = protocol(config.hydra.runtime.choices.flow, plain(config))
        return self._protocols[experiment, flow_name]


def _interpolated(name: str, options: dict[str, Any], context: dict[str, Any]) -> Any:
    try:
        return OmegaConf.to_container(
            OmegaConf.create(context | {"filters": {name: options}}).filters[name], resolve=True
        )
    except OmegaConfBaseException:
        return options


def _differences(actual: Mapping[str, Any], standard: Mapping[str, Any]) -> list[str]:
    given, expected = dict(_flatten(actual)), dict(_flatten(standard))
    changed = [f"{key}={_text(value)}" for key, value in given.items() if value != expected.get(key, _ABSENT)]
    return changed + [f"~{key}" for key in expected if key not in given]


def _flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _text(value: Any) -> str:
    """As it would be typed in an override."""
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]
