"""The figures that the command draws at the end of a run."""

from pathlib import Path
from typing import Self

from lagtorch.cli.imports import importing
from lagtorch.config.composer import Values
from lagtorch.config.settings import FigureSettings
from lagtorch.figures.formats import check_formats, check_width
from lagtorch.results.store import Store


class Pictures(FigureSettings):
    """Draws as the settings say."""

    @classmethod
    def take_from(cls, values: Values) -> Self:
        """Remove these settings from a job's values."""
        if isinstance(values.get("figure_formats"), str):
            values["figure_formats"] = [values["figure_formats"]]
        return cls(**{name: values.pop(name, None) for name in cls.declared()})

    def __post_init__(self) -> None:
        super().__post_init__()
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
