"""Energy against wavenumber: of the flow, and of each filter's error."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from lagtorch.figures.drawing import Chart, legend_below, legend_entry, log_axis
from lagtorch.figures.flow.modes import Modes, layer_name
from lagtorch.figures.flow.selection import settled_frames
from lagtorch.figures.stored import StoredTable
from lagtorch.figures.style import INK, WIDTH, new_figure

_FEW_WAVENUMBERS = 8  # up to this, each size |k| gets a point of its own
_MANY_WAVENUMBERS = 30  # beyond this, a linear axis would squeeze the large scales into a corner
_MOST_FRAMES = 40


def error_spectra(table: StoredTable) -> Iterator[Chart]:
    """Draw the kinetic energy of the truth and of each error, in rings of wavenumbers, for each layer."""
    example = table.example
    if example is None or not example.windows:
        return
    truth, states = example.true
    reach = truth.max_wavenumber
    settled = settled_frames(example)
    frames = settled[np.unique(np.linspace(0, len(settled) - 1, _MOST_FRAMES).astype(int))]
    figure = new_figure(3.4, 7.0 if truth.layer_count == 1 else WIDTH)
    grid = figure.subplots(1, truth.layer_count, squeeze=False)[0]
    for layer, axes in enumerate(grid):
        true = np.array([truth.transform(state, layer) for state in states[frames]])
        axes.plot(*ring_energies(true), color=INK, linewidth=1.8, zorder=3)
        for row, (modes, means) in example.windows.items():
            if layer < modes.layer_count:
                errors = np.array([modes.transform(mean, layer, reach) for mean in means[frames]]) - true
                axes.plot(*ring_energies(errors), markevery=0.08 if reach > _FEW_WAVENUMBERS else 1, **row.style())
        axes.set(ylabel="Kinetic energy", title=layer_name(layer, truth.layer_count) if len(grid) > 1 else "")
    scale_spectra(list(grid))
    for axes in grid if reach > _MANY_WAVENUMBERS else ():
        log_axis(axes, "x", 0.9, 1.1 * reach)
    entries = [row.legend_entry() for row in example.windows]
    legend_below(figure, [legend_entry("the flow itself", color=INK, linewidth=1.8), *entries])
    caption = (
        f"The energy of each filter's error beside that of the flow, for seed {example.seed}, averaged over the stored "
        "times. A scale is recovered where the error lies well below the black line, and lost where the two meet."
    )
    yield Chart("error_spectra", "Error by scale", caption, figure)


def ring_energies(transforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the kinetic energy |u|²/2 over the wavenumbers whose size |k| rounds to 1, to 2, and so on.

    Args:
        transforms: Velocities as `Modes.transform` gives them, at several times: `[T, 2, ky, kx]`.

    Returns:
        The sizes of the rings that fit in the square of wavenumbers, and each ring's energy averaged over time.
    """
    reach = transforms.shape[-1] // 2
    k = np.arange(-reach, reach + 1)
    rings = np.hypot(k, k[:, None]).round().astype(int)
    energies = (np.abs(transforms) ** 2).sum(axis=1).mean(axis=0) / 2
    return np.arange(1, reach + 1), np.bincount(rings.ravel(), energies.ravel())[1 : reach + 1]


def mode_spectrum(modes: Modes, energy: np.ndarray, kept: np.ndarray, truth: Modes) -> tuple[np.ndarray, np.ndarray]:
    """Average the energy of the `kept` modes by their size |k|, which is rounded if the truth has many sizes."""
    decimals = 9 if truth.max_wavenumber <= _FEW_WAVENUMBERS else 0
    sizes, group = np.unique(np.hypot(*modes.wavenumbers[kept].T).round(decimals), return_inverse=True)
    return sizes, np.bincount(group, energy[kept]) / np.bincount(group)


def scale_spectra(panels: list[Axes]) -> None:
    """Give panels of spectra one logarithmic scale of energy."""
    values = np.concatenate([[0.0], *(line.get_ydata() for axes in panels for line in axes.lines)])
    values = values[np.isfinite(values) & (values > 0)]
    for axes in panels:
        if values.size:
            log_axis(axes, "y", max(values.min(), 1e-10 * values.max()) / 1.5, values.max() * 1.5)
        axes.set_xlabel("Wavenumber |k|")
        axes.locator_params(axis="x", integer=True)
        axes.grid(axis="y")
