"""Where and when the flow is wanted."""

import numpy as np

_NO_GRID = (np.empty((0, 2)), np.empty(0))


class Sites:
    """The N sites at which a field is evaluated: first those of a grid, and then scattered ones.

    A *site* is (x, y, time, span). It stands for the mean velocity at a place over the span, which is 0 for
    an instant. The grid is kept apart because it can be evaluated much faster.

    Args:
        scattered: Sites `[n, 4]` in any order.
        grid: Places `[P, 2]` and rising times `[T]`. Its sites are all their pairs, with the places running fastest.
        readouts: What else is wanted at the places of the grid, `[P, F, 3, 2]`. `derivatives` says what they are.
    """

    def __init__(
        self, scattered: np.ndarray, grid: tuple[np.ndarray, np.ndarray] = _NO_GRID, readouts: np.ndarray | None = None
    ) -> None:
        self.scattered = scattered
        self.places, self.times = grid
        self.readouts = np.empty((len(self.places), 0, 3, 2)) if readouts is None else readouts
        self.values = 2 + self.readouts.shape[1]  # how many there are at a site: u, v and the readouts
        self.on_grid = len(self.places) * len(self.times)
        self._time_order = np.argsort(scattered[:, 2], kind="stable")
        self._rising_times = scattered[self._time_order, 2]

    def __len__(self) -> int:
        return self.on_grid + len(self.scattered)

    def table(self) -> np.ndarray:
        """List all the sites, `[N, 4]`."""
        times = np.repeat(self.times, len(self.places))
        grid = np.column_stack([np.tile(self.places, (len(self.times), 1)), times, np.zeros_like(times)])
        return np.concatenate([grid, self.scattered])

    def within(self, low: np.ndarray, high: np.ndarray) -> tuple["Sites", np.ndarray]:
        """Take the sites strictly between two corners `[3]` in (x, y, time), and list their indices among all."""
        times = _between(self.times, low[2], high[2])
        places = np.flatnonzero(_in_box(self.places, low, high))
        scattered = self._time_order[_between(self._rising_times, low[2], high[2])]
        scattered = scattered[_in_box(self.scattered[scattered, :2], low, high)]
        return self.take(times, places, scattered)

    def take(self, times: np.ndarray, places: np.ndarray, scattered: np.ndarray) -> tuple["Sites", np.ndarray]:
        """Take the times, places and scattered sites with these indices, and list the sites' indices among all."""
        indices = np.append(times[:, None] * len(self.places) + places, self.on_grid + scattered)
        return Sites(
            self.scattered[scattered], (self.places[places], self.times[times]), self.readouts[places]
        ), indices


def _between(rising: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.arange(np.searchsorted(rising, low, side="right"), np.searchsorted(rising, high))


def _in_box(places: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.all((places > low[:2]) & (places < high[:2]), axis=1)
