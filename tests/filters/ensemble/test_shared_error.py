"""The option `shared_error`, of `enkbf` and of the cycle."""

from unittest import mock

import numpy as np
import pytest
import torch

import lagtorch
from lagtorch import Basis, LagtorchError, LinearModel, Tracks, make_filter, make_flow
from lagtorch.filters.equations import EquationFilter
from tests.models import assert_same_posterior, ragged_tracks, small_model

pytestmark = pytest.mark.filterwarnings("ignore:The fixes' error", "ignore:.*too far apart in time")


@pytest.fixture(autouse=True)
def no_climate_run():
    with mock.patch.object(EquationFilter, "equilibrium", None):
        yield


class NoisyFixes:
    """Three columns of tracers in the uniform flow dw = -0.1 w dt + sqrt(0.4) dW, whose variance is 2."""

    damping = 0.1
    dt = 0.05
    noise = 0.3
    error = 0.15
    times = dt * np.arange(25)

    def __init__(self):
        basis = Basis([], [], mean_axes=(0, 1))
        self.model = LinearModel(basis, 1.0, 1.0, mean_drift=-self.damping, mean_sigma=(4 * self.damping) ** 0.5)
        rng = np.random.default_rng(0)
        self.positions = 2 + np.outer(self.times, [1.6, -1.0])[:, None] + self.error * rng.normal(size=(25, 3, 2))
        # The first tracer loses single fixes and a pair. The second starts late, and has a gap that is not bridged.
        self.positions[[3, 9, 10, 17], 0] = np.nan
        self.positions[[0, 1, 11, 12, 13, 14, 17], 1] = np.nan
        # A new tracer takes over the last column, and loses its first fix.
        self.positions[14:, 2] += 1
        self.positions[14, 2] = np.nan
        identities = np.outer(np.arange(25) >= 14, [0, 0, 1])
        self.tracks = Tracks(
            self.times, self.positions, self.noise, error=self.error, identities=identities, max_gap=3 * self.dt
        )
        self.lives = np.arange(3) + 3 * identities + 3 * np.outer(np.arange(25) >= 11, [0, 1, 0])

    def condition(self, step):
        """The flow's mean [2] and variance at `step`, given the positions up to it. No tracer's start is known."""
        rows, columns = np.nonzero(np.isfinite(self.positions[: step + 1, :, 0]))
        prior = 2 * np.exp(-self.damping * np.abs(self.times[:, None] - self.times))
        steps = np.arange(25)
        integral = self.dt * ((steps <= rows[:, None]) - (steps == rows[:, None]) / 2 - (steps == 0) / 2)
        lives = self.lives[rows, columns]
        walks = (lives[:, None] == lives) * (1e6 + self.noise**2 * self.dt * np.minimum.outer(rows, rows))
        covariance = integral @ prior @ integral.T + walks + self.error**2 * np.eye(len(rows))
        gain = np.linalg.solve(covariance, integral @ prior[step])
        return gain @ self.positions[rows, columns], 2 - gain @ integral @ prior[step]

    def errors_of(self, filter, backend, steps=(4, 8, 11, 15, 16, 19, 24)):
        """The largest error of the mean in standard deviations, and the largest relative error of the variance."""
        found = lagtorch.run_filter(filter, self.tracks, self.model, at=self.times[[*steps]], backend=backend)
        means, variances = map(np.array, zip(*map(self.condition, steps), strict=True))
        misses = (found.mean[0].numpy() - means) / np.sqrt(variances)[:, None]
        ratios = found.covariance[0].diagonal(0, 1, 2).mean(-1).numpy() / variances
        return np.abs(misses).max(), np.abs(ratios - 1).max()


@pytest.mark.parametrize(
    ("name", "options", "backend"),
    [
        ("enkbf", {"perturbed": True}, "torch"),
        ("enkbf", {"perturbed": True}, "fused"),
        ("etkf", {"dt": NoisyFixes.dt}, "torch"),
        ("enkf", {"dt": NoisyFixes.dt}, "torch"),
    ],
)
def test_many_members_give_the_posterior_of_the_positions(name, options, backend):
    filter = make_filter(name, members=20_001, shared_error=True, **options)
    of_mean, of_variance = NoisyFixes().errors_of(filter, backend)
    assert of_mean < 0.1
    assert of_variance < 0.06


def test_half_the_gain_gives_it_once_a_fix_adds_little():
    """Half the gain leaves too much variance, by a term of second order in what one fix adds."""
    filter = make_filter("enkbf", members=20_001, shared_error=True)
    of_mean, of_variance = NoisyFixes().errors_of(filter, "fused", steps=(15, 16, 19, 24))
    assert of_mean < 0.1
    assert of_variance < 0.06


@pytest.mark.parametrize("name", ["enkbf", "etkf"])
def test_without_the_option_the_same_fixes_tell_much_less(name):
    _, of_variance = NoisyFixes().errors_of(make_filter(name, members=2000), "torch")
    assert of_variance > 1


@pytest.mark.parametrize(
    ("flow", "tracers", "options"),
    [
        (small_model((), 5), 1, {"members": 3, "perturbed": True, "inflation": 0.3}),
        (small_model((0,), 6), 7, {"members": 11}),
        (make_flow("regime2"), 13, {"members": 9, "perturbed": True}),
        (make_flow("regime2"), 5, {"members": 17, "inflation": 0.3, "max_wavenumber": 2}),
    ],
)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_kernel_gives_what_torch_gives(flow, tracers, options, sparse):
    ragged = ragged_tracks(20, tracers, batch=2, dt=0.02)
    identities = (torch.arange(21)[:, None] + torch.arange(tracers)) // 7
    tracks = Tracks(ragged.times, ragged.positions, 0.3, error=0.05, identities=identities, sparse=sparse)
    filter = make_filter("enkbf", shared_error=True, **options)
    at = np.linspace(0, float(tracks.times[-1]), 4)  # with forecasts between the fixes
    found = [lagtorch.run_filter(filter, tracks, flow, at=at, backend=backend) for backend in ("fused", "torch")]
    assert_same_posterior(*found, 1e-9)


@pytest.mark.slow
def test_compiling_gives_what_torch_gives(caplog):
    caplog.set_level("INFO", "lagtorch")
    tracks = lagtorch.simulate("regime2", 3, duration=5, fix_error=0.05, fix_loss=0.3, lifetime=0.1).tracks
    filter = make_filter("enkbf", members=11, inflation=0.3, perturbed=True, shared_error=True)
    found = [lagtorch.run_filter(filter, tracks, "regime2", at=0.3, backend=each) for each in ("compile", "torch")]
    assert_same_posterior(*found, 1e-9)
    if torch.__version__ >= "2.13":  # older ones may fall back to single steps
        assert "one step at a time" not in caplog.text


def test_very_noisy_fixes_at_every_step_are_better_than_a_few_of_them():
    twin = lagtorch.simulate("regime2", 6, duration=40, fix_error=0.2)
    filter = make_filter("enkbf", shared_error=True)
    at = np.arange(10, 41)
    truth = twin.states[0, np.searchsorted(twin.steps, 1000 * at)]
    often, seldom = (
        (lagtorch.run_filter(filter, tracks, "regime2", at=at).mean[0] - truth).norm()
        for tracks in (twin.tracks, twin.tracks.every(200))
    )
    assert often < seldom


def test_exact_fixes_have_no_error_to_share():
    tracks = ragged_tracks()
    found = [lagtorch.run_filter(make_filter("enkbf", shared_error=on), tracks, small_model()) for on in (False, True)]
    assert torch.equal(found[0].mean, found[1].mean)


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_a_tracer_that_falls_silent_is_not_inflated_without_end(backend):
    tracks = lagtorch.simulate(small_model((0, 1), 0), 2, duration=600, dt=1, fix_error=0.05).tracks
    tracks.positions[:, 3:, 1] = torch.nan
    filter = make_filter("enkbf", members=9, inflation=0.69, shared_error=True)
    posterior = lagtorch.run_filter(filter, tracks, small_model((0, 1), 0), at=600, backend=backend)
    assert posterior.mean.isfinite().all()


def test_the_option_is_a_flag():
    with pytest.raises(LagtorchError, match="shared_error"):
        make_filter("enkbf", shared_error=0.05)


def test_the_warning_names_the_option():
    with pytest.warns(UserWarning, match="shared_error=true"):
        lagtorch.simulate("regime2", 2, duration=5, fix_error=0.05)
