"""The typed settings of one job. These checks need no torch, so a mistake is refused at once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from lagtorch.catalog import PROTOCOL_KEYS, unknown_name
from lagtorch.errors import LagtorchError, require_choice, require_count, require_flag, require_positive
from lagtorch.figures.formats import check_formats

_MOST_SEEDS = 100_000  # each is a file; more is a slip of the finger


@dataclass(frozen=True)
class Settings:
    """The keys of conf/config.yaml. `flow`, and each entry of `filters`, is a `_target_` with its arguments."""

    flow: dict[str, Any]
    filters: dict[str, dict[str, Any]]
    tracers: int
    seed: int
    seeds: int
    duration: float
    dt: float
    tracer_noise: float
    device: str
    dtype: str
    backend: str
    threads: int | str
    results_dir: str
    rerun: bool
    figures: bool
    figure_formats: list[str]
    animation: bool

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> "Settings":
        values = {"flow": {}, "filters": {}, **values}
        known = [field.name for field in fields(cls)]
        if "experiment" in values:
            raise LagtorchError("An experiment's file must begin with the line: # @package _global_")
        if unknown := [key for key in values if key not in known]:
            raise unknown_name("setting", unknown[0], known)
        if missing := [key for key in known if key not in values]:
            raise LagtorchError(f"The setting {missing[0]} cannot be removed.")
        if isinstance(values["figure_formats"], str):
            values["figure_formats"] = [values["figure_formats"]]
        return cls(**values)

    def __post_init__(self) -> None:
        self._check_problem()
        self._check_runtime()
        self._check_output()

    @property
    def seed_list(self) -> list[int]:
        return list(range(self.seed, self.seed + self.seeds))

    def _check_problem(self) -> None:
        if not self.flow or not isinstance(self.flow, dict):
            raise LagtorchError("The experiment names no flow. Give one, as in flow=gb.")
        if not self.filters or not isinstance(self.filters, dict):
            raise LagtorchError("There is no filter to run. Give one or a list, as in 'filters=[enkbf,lsm]'.")
        require_count("tracers", self.tracers)
        require_count("seed", self.seed, minimum=0)
        require_count("seeds", self.seeds)
        if self.seeds > _MOST_SEEDS:
            raise LagtorchError(f"seeds is how many to run, at most {_MOST_SEEDS}. To choose the first, set seed.")
        for key in PROTOCOL_KEYS:
            if getattr(self, key) is None:
                raise LagtorchError(f"{key} is not set. Add it to the flow's file, or give {key}=...")
            require_positive(key, getattr(self, key))

    def _check_runtime(self) -> None:
        if not isinstance(self.device, str):
            raise LagtorchError(f"device must be auto, cpu, cuda or cuda:N, not {self.device!r}.")
        require_choice("dtype", self.dtype, ("float64", "float32"))
        require_choice("backend", self.backend, ("auto", "torch", "compile", "fused"))
        if self.threads != "auto":
            require_count("threads, unless auto,", self.threads)

    def _check_output(self) -> None:
        if not isinstance(self.results_dir, str) or not self.results_dir:
            raise LagtorchError(f"results_dir must name a folder, not {self.results_dir!r}.")
        for key in ("rerun", "figures", "animation"):
            require_flag(key, getattr(self, key))
        if not isinstance(self.figure_formats, list) or not self.figure_formats:
            raise LagtorchError(f"figure_formats must be a list such as [png,pdf], not {self.figure_formats!r}.")
        check_formats(self.figure_formats)
