"""The settings of a run that concern its figures, and no result."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

from lagtorch.cli.imports import importing
from lagtorch.config.composer import Values
from lagtorch.errors import LagtorchError, require_flag
from lagtorch.figures.formats import check_formats, check_width
from lagtorch.results.store import Store


@dataclass(frozen=True)
class Pictures:
    """Holds the keys of conf/config.yaml that have these names."""

    figures: bool
    figure_formats: list[str]
    figure_width: float | None
    figure_titles: bool
    animation: bool

    @classmethod
    def take_from(cls, values: Values) -> Self:
        """Remove these settings from a job's values."""
        if isinstance(values.get("figure_formats"), str):
            values["figure_formats"] = [values["figure_formats"]]
        return cls(**{field.name: values.pop(field.name, None) for field in fields(cls)})

    def __post_init__(self) -> None:
        require_flag("figures", self.figures)
        require_flag("figure_titles", self.figure_titles)
        require_flag("animation", self.animation)
        if not isinstance(self.figure_formats, list) or not self.figure_formats:
            raise LagtorchError(f"figure_formats must be a list such as [png,pdf], not {self.figure_formats!r}.")
        check_formats(self.figure_formats)
        check_width(self.figure_width)

    def draw(self, store: Store) -> Path:
        """Draw the figures and write the report, and return its path."""
        with importing():
            from lagtorch.figures.build import build_report

        formats = tuple(self.figure_formats)
        return build_report(
            store, formats=formats, animation=self.animation, width=self.figure_width, titles=self.figure_titles
        )
