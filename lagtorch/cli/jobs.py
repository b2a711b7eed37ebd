"""The jobs of one command: plain, picklable descriptions of what to compute."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from omegaconf import DictConfig

from lagtorch.cli.composer import Composer, plain
from lagtorch.cli.labels import DEFAULT, Labels, canonical, file_digests, protocol
from lagtorch.cli.overrides import key_of, parse
from lagtorch.cli.settings import Settings
from lagtorch.cli.user_code import UserCode
from lagtorch.errors import LagtorchError
from lagtorch.results.store import Record, safe_name


@dataclass(frozen=True)
class Command:
    """What the jobs of one command line share."""

    line: str
    started: str  # ISO time, which also tells commands apart
    cwd: str
    folders: tuple[str, ...]  # of --config-dir

    def user_code(self) -> UserCode:
        return UserCode.of(self.started, self.folders)


@dataclass
class Job:
    """One experiment, setting and tracer count, with its filters and seeds."""

    overrides: list[str]
    settings: Settings
    flow_name: str
    rows: dict[str, Record]  # for each filter, what its results have in common
    seeds: dict[str, list[int]] = field(default_factory=dict)  # for each filter, those that no earlier job has
    title: str = ""  # what sets it apart within a sweep

    @property
    def group(self) -> tuple[str, str, int]:
        """The rows that are ranked together."""
        return next(iter(self.rows.values())).row[:3]

    def describe(self) -> str:
        experiment, setting, tracers = self.group
        first, count = self.settings.seed, self.settings.seeds
        seeds = f"seeds {first}-{first + count - 1}" if count > 1 else f"seed {first}"
        options = [f"{name} {row.options}" for name, row in self.rows.items() if row.options != DEFAULT]
        parts = [experiment, setting, plural(tracers, "tracer"), seeds, *options]
        return ", ".join(part for part in parts if part != DEFAULT)


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def targets(settings: Mapping[str, Any]) -> list[str]:
    """The `_target_` names in the resolved settings of a result."""
    return [str(settings[part].get("_target_")) for part in ("flow", "filter")]


def refreshed(row: Record, command: Command) -> Record:
    """`row` with the code and the files that this process will really use."""
    settings = row.settings | {"files": file_digests(row.settings)}
    return replace(row, settings=settings, code=command.user_code().fingerprint(targets(settings)))


def make_job(overrides: Sequence[str], config: DictConfig, composer: Composer, labels: Labels, command: Command) -> Job:
    choices = config.hydra.runtime.choices
    experiment, flow_name = choices.get("experiment"), choices.get("flow")
    if experiment is None:
        names = ", ".join(composer.names("experiment"))
        raise LagtorchError(f"Name an experiment, as in +experiment=regime2. Choose from: {names}.")
    if not isinstance(experiment, str) or experiment != safe_name(experiment):
        raise LagtorchError(f"{experiment!r} cannot name an experiment's tables. Use letters, digits, _ and - only.")
    composer.file("experiment", experiment)
    composer.file("flow", str(flow_name))
    with composer.explained():
        values = plain(config)
    values["filters"] = _selected_filters(values.get("filters", {}), overrides, composer, labels)
    settings = Settings.from_values(values)
    shared = protocol(flow_name, values)
    setting, rows = labels.setting(experiment, shared), {}
    for name, options in settings.filters.items():
        resolved = shared | {"filter": canonical(options)}
        row = Record(
            experiment=experiment,
            setting=setting,
            tracers=settings.tracers,
            filter=name,
            options=labels.options(name, settings.tracers, resolved),
            seed=settings.seed,
            status="failed",
            truth="",
            code="",
            knows="",
            causal=True,
            scores={},
            seconds=float("nan"),
            created=command.started,
            command=command.line,
            settings=resolved,
        )
        rows[name] = refreshed(row, command)
    return Job(list(overrides), settings, flow_name or "flow", rows)


def _selected_filters(
    composed: dict[str, Any], overrides: Sequence[str], composer: Composer, labels: Labels
) -> dict[str, Any]:
    chosen = [parse(entry).value() for entry in overrides if key_of(entry) == "filters"]
    for name in [name for value in chosen if value for name in (value if isinstance(value, list) else [value])]:
        if labels.filter_file(str(name)) is None:
            raise LagtorchError(f"{composer.file('filters', str(name))} must have the one top key `{name}`.")
    selected = {}
    for name, options in composed.items():
        if not isinstance(options, dict):
            raise LagtorchError(f"filters.{name} is not a filter. A file filters/NAME.yaml has the one top key NAME.")
        typed = [key_of(entry) for entry in overrides if key_of(entry).startswith(f"filters.{name}.")]
        # An experiment may set options of a filter that this job leaves out.
        is_left_out = "_target_" not in options and "_target_" in (labels.filter_file(name) or {})
        if typed and "_target_" not in options and (is_left_out or name not in composer.names("filters")):
            raise LagtorchError(composer.unselected(typed[0]))
        if not is_left_out:
            selected[name] = options
    return selected


def share_out(jobs: Sequence[Job]) -> None:
    """Give each result to the first job that asks for it, and each job of a sweep its title."""
    taken: set[tuple[str, int]] = set()
    common = set.intersection(*(set(job.overrides) for job in jobs))
    for job in jobs:
        job.title = " ".join(entry.removeprefix("+experiment=") for entry in job.overrides if entry not in common)
        for name, row in job.rows.items():
            variant = row.variant
            job.seeds[name] = [seed for seed in job.settings.seed_list if (variant, seed) not in taken]
            taken.update((variant, seed) for seed in job.seeds[name])
