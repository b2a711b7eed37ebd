"""Each setting of a run, declared once with its default, its help and its check. Nothing here needs torch.

To add a setting, declare it in one of these groups, and give it a line in conf/config.yaml and in docs/running.md. It
is then a key of the command, a keyword of `run_benchmark`, and an attribute of each class that derives from its group.
A setting of `ScenarioSettings` is also one of `simulate` and of `lagtorch export`.
"""

import inspect
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from lagtorch.errors import (
    LagtorchError,
    checks_keywords,
    require_choice,
    require_count,
    require_flag,
    require_positive,
)

if TYPE_CHECKING:
    from lagtorch.tracers.release import ReleaseSetting

# Is given a setting's name and value, and raises `LagtorchError` if the value cannot work.
Check = Callable[[str, Any], None]
Function = TypeVar("Function", bound=Callable[..., object])

SIMULATED = "simulated"  # the value of `records` that names no folder
RECORDS_INDEX = "records.json"  # in a folder that it does name

_MOST_SEEDS = 100_000  # each is a file, so more is a slip of the finger


class Setting(NamedTuple):
    """The declaration of one setting.

    Attributes:
        default: The value if the user, the experiment and the flow give none.
        help: What it means, for `--help` and for the docstrings of the functions that take it.
        check: Refuses a value that cannot work, whatever the other settings are.
        labels: Whether it is stored with each result, so that another value makes another row. Any of the
            `RunSettings` that can change a score must be, or a stored result would be taken for the new one.
        from_flow: Whether a flow's file or `protocol` gives its default.
    """

    default: object
    help: str
    check: Check | None
    labels: bool
    from_flow: bool

    @property
    def if_left_out(self) -> object:
        """The value to pass on if the user gives none. None lets the flow decide."""
        return None if self.from_flow else self.default


def setting(
    default: object, help: str, check: Check | None = None, *, labels: bool = True, from_flow: bool = False
) -> Any:
    """Declare a field of a group of settings. The arguments are the attributes of `Setting`."""
    metadata = {"setting": Setting(default, help, check, labels, from_flow)}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Settings:
    """A group of settings. Each is checked when the group is made."""

    @classmethod
    def declared(cls) -> dict[str, Setting]:
        """Give the declaration of each setting, by name."""
        return {entry.name: entry.metadata["setting"] for entry in fields(cls) if "setting" in entry.metadata}

    @classmethod
    def values_in(cls, holder: "Settings") -> dict[str, Any]:
        """Take the values of this group's settings out of a larger group."""
        return {name: getattr(holder, name) for name in cls.declared()}

    def __post_init__(self) -> None:
        for name, declaration in self.declared().items():
            if declaration.check is not None:
                declaration.check(name, getattr(self, name))


def _given(name: str, value: object) -> None:
    if value is None:
        raise LagtorchError(f"{name} is not set. Add it to the flow's file, or give {name}=...")
    require_positive(name, value)


def _positive_or_none(name: str, value: object) -> None:
    if value is not None:
        require_positive(name, value)


def _chance_of_loss(name: str, value: float) -> None:
    require_positive(name, value, or_zero=True)
    if value >= 1:
        raise LagtorchError(f"{name}={value} would lose every fix. It is a chance, from 0 to below 1.")


def _one_of(*choices: str) -> Check:
    return partial(require_choice, choices=choices)


def _device(name: str, value: object) -> None:
    if not isinstance(value, str) or not re.fullmatch(r"auto|cpu|cuda(:\d+)?", value):
        raise LagtorchError(f"{name} must be auto, cpu, cuda or cuda:N, not {value!r}.")


def _count_or_auto(name: str, value: object) -> None:
    if value != "auto":
        require_count(f"{name}, unless auto,", value)


def _count_of_seeds(name: str, value: int) -> None:
    require_count(name, value)
    if value > _MOST_SEEDS:
        raise LagtorchError(f"{name} is how many to run, at most {_MOST_SEEDS}. To choose the first, set seed.")


def _named_options(name: str, value: object) -> None:
    if not isinstance(value, Mapping):
        raise LagtorchError(f"{name} holds named options, as in {name}.damping=0.02, not {value!r}.")


def _folder(name: str, value: object) -> None:
    if not isinstance(value, str) or not value:
        raise LagtorchError(f"{name} must name a folder, not {value!r}.")


def _records(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, str) and value):
        raise LagtorchError(f"{name} must name a folder, or be {SIMULATED}, not {value!r}.")


def _formats(name: str, value: object) -> None:
    if not isinstance(value, list | tuple) or not value:
        raise LagtorchError(f"{name} must be a list such as [png,pdf], not {value!r}.")


@dataclass(frozen=True)
class ScenarioSettings(Settings):
    """How a flow is simulated and observed. Times are in the flow's own units."""

    # The number of tracers has a column of its own in the tables, and so is in no label.
    tracers: int = setting(6, "How many tracers there are at any time.", require_count, labels=False)
    duration: float = setting(None, "The length of the record.", _given, from_flow=True)
    dt: float = setting(None, "The truth's time step.", _given, from_flow=True)
    tracer_noise: float = setting(None, "The tracers' own diffusion, sigma_x.", _given, from_flow=True)
    fix_interval: float | None = setting(
        None,
        "The time between a tracer's fixes, a multiple of dt. Without one, there is a fix at every step.",
        _positive_or_none,
        from_flow=True,
    )
    fix_error: float = setting(
        0.0,
        "The standard deviation of each coordinate of a fix.",
        partial(require_positive, or_zero=True),
        from_flow=True,
    )
    fix_loss: float = setting(0.0, "The chance that a fix is lost.", _chance_of_loss)
    lifetime: float | None = setting(
        None,
        "The mean of a tracer's exponential life, after which a new one is released. Without one, it lives for ever.",
        _positive_or_none,
    )
    # `Release` checks this one, as it may have to read a file.
    release: "ReleaseSetting" = setting(
        "uniform", "Where tracers start: uniform, cluster, line, or a table of x and y as a file, columns or pairs."
    )


@dataclass(frozen=True)
class ProblemSettings(ScenarioSettings):
    """A scenario, and what is asked of the filters in it."""

    lead: float | None = setting(
        None, "Adds the score rmse_forecast, of each estimate stepped this far ahead.", _positive_or_none
    )
    training: str = setting(
        "same",
        "Whether causal filters learn from the same record as is scored, or from a separate one.",
        _one_of("same", "separate"),
    )
    scored_at: str = setting(
        "intervals",
        "When estimates are scored: at the flow's regular intervals, or only at fixes, the first from each such time.",
        _one_of("intervals", "fixes"),
    )


@dataclass(frozen=True)
class RuntimeSettings(Settings):
    """Where and how the filters compute."""

    device: str = setting("auto", "Where filters run: auto, cpu, cuda or cuda:N.", _device, labels=False)
    dtype: str = setting("float64", "The filters' precision: float64 or float32.", _one_of("float64", "float32"))
    backend: str = setting(
        "auto",
        "How filters are stepped: auto, torch, compile or fused.",
        _one_of("auto", "torch", "compile", "fused"),
        labels=False,
    )
    threads: int | str = setting("auto", "How many cores one run uses, or auto.", _count_or_auto, labels=False)


@dataclass(frozen=True)
class RunSettings(RuntimeSettings, ProblemSettings):
    """All the settings of a run but those of its figures."""

    seed: int = setting(
        0, "The first seed. Seeds from 1000 up are for tuning.", partial(require_count, minimum=0), labels=False
    )
    seeds: int = setting(4, "How many seeds to run.", _count_of_seeds, labels=False)
    assumed: Mapping[str, Any] = setting(
        {},
        "Model error: what filters are told of the flow's options, or of tracer_noise, fix_error or dt.",
        _named_options,
    )
    records: str | None = setting(
        None,
        "Read the truths and fixes from a folder that export wrote. Or simulated, to pass over a challenge's own.",
        _records,
    )
    budget: float | None = setting(None, "A row with more model_runs than this gets no rank.", _positive_or_none)
    results_dir: str = setting("results", "Everything is written below this folder.", _folder, labels=False)
    save_estimates: bool = setting(
        False, "Also write each estimate as a NetCDF file, in the form that submit takes.", require_flag, labels=False
    )
    rerun: bool = setting(False, "Compute again what is already stored.", require_flag, labels=False)


@dataclass(frozen=True)
class FigureSettings(Settings):
    """What the command draws at the end. `figures/formats.py` says which formats and widths there are."""

    figures: bool = setting(True, "Draw the figures and write the report.", require_flag)
    figure_formats: tuple[str, ...] = setting(("png",), "A list of png, pdf and svg.", _formats)
    figure_width: float | None = setting(None, "The width of a figure in inches.")
    figure_titles: bool = setting(True, "Give the figures headlines.", require_flag)
    animation: bool = setting(False, "Also animate the flow.", require_flag)


LABEL_KEYS = tuple(name for name, declaration in RunSettings.declared().items() if declaration.labels)
# A flow's file may hold these beside the options of its `_target_`.
PROTOCOL_KEYS = tuple(name for name, declaration in RunSettings.declared().items() if declaration.from_flow)


def explain(declarations: Mapping[str, Setting]) -> str:
    """Give a line of help on each setting, with its default."""
    lines = []
    for name, declaration in declarations.items():
        default = "the flow's" if declaration.from_flow else json.dumps(declaration.default).replace('"', "")
        lines.append(f"{name}: {default}  # {declaration.help}")
    return "\n".join(lines)


def takes_settings(group: type[Settings], *, with_defaults: bool = True) -> Callable[[Function], Function]:
    """Spell out a function's `**` argument as the settings of a group, in its signature and in its docstring.

    The function then refuses any other keyword.

    Args:
        group: The function takes each of these settings. It may name some of them itself.
        with_defaults: Whether a setting that is left out has its declared default. If not, the signature shows None.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, rest = signature.parameters.values()
        lines = []
        for name, declaration in group.declared().items():
            if name not in signature.parameters:
                default = declaration.if_left_out if with_defaults else None
                parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
                lines.append(f"{name}: {declaration.help}")
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        if entry := re.search(rf"(\n *)\*\*{rest.name}:.*", function.__doc__ or ""):
            function.__doc__ = entry.string.replace(entry[0], "".join(entry[1] + line for line in lines))
        return checks_keywords(function)  # type: ignore[return-value]

    return decorate
