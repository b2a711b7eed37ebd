import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from lagtorch.filters.learned.swept import iterated
from lagtorch.filters.learned.swept import passes as passes_module
from lagtorch.filters.learned.swept.dynamics import discretise, turning_rates
from lagtorch.filters.learned.swept.fused import FusedFitPasses
from lagtorch.filters.learned.swept.passes import TorchFitPasses
from lagtorch.filters.learned.swept.summary import divide_time, summarise
from lagtorch.flows.basis import Basis
from lagtorch.kernels.swept_learning import Forcings
from lagtorch.tracers.steps import Schedule
from lagtorch.tracers.tracks import Tracks
from tests.filters.learned.small_problems import MEAN_AXES, ragged_tracks, small_basis

CPU = torch.device("cpu")


def summary_of(basis, tracks, fused=True, interval=0.04):
    return summarise(basis, divide_time(Schedule(tracks), interval), CPU, fused)


def random_step(basis, seed=0):
    random, n = np.random.default_rng(seed), basis.size
    model = random.normal(size=(n, n)), random.normal(size=n), random.uniform(0.1, 1, n), turning_rates(basis)
    return discretise(*map(torch.tensor, model), 0.04)


def sums(summary):
    return summary.operator.mT @ summary.operator, (summary.values[:, None] @ summary.operator)[:, 0]


@pytest.mark.parametrize("mean_axes", MEAN_AXES)
@pytest.mark.parametrize("even", [True, False])
def test_fused_summary_equals_torch(mean_axes, even):
    basis, tracks = small_basis(mean_axes), ragged_tracks(even=even, midpoint=not even)
    fused, plain = (summary_of(basis, tracks, fused, 0.1) for fused in (True, False))
    torch.testing.assert_close([*sums(fused), *fused[3:]], [*sums(plain), *plain[3:]], rtol=1e-9, atol=1e-10)


def test_summary_undoes_the_sweeping():
    """A frozen wave is carried 1.5 radians within one interval, and is still read exactly at its middle."""
    basis, dt = Basis([[3, 0]], [[0, 1j]], mean_axes=(0,)), 0.005
    times, starts, wave = dt * np.arange(11), np.array([0.3, 1.1, 2.0]), 0.4 - 0.7j
    v = 2 * (wave * 1j * np.exp(3j * starts)).real
    positions = np.stack([starts + 10 * times[:, None], v * times[:, None]], -1)
    information, information_vector = sums(summary_of(basis, Tracks(times, positions), interval=0.05))
    middle = wave * np.exp(-3j * 10 * times[:-1].mean())
    np.testing.assert_allclose(
        torch.linalg.solve(information[0], information_vector[0]), [10, middle.real, middle.imag], rtol=1e-6
    )


def test_likelihood_without_a_mean_flow_is_the_joint_gaussian():
    basis = small_basis(())
    summary, n = summary_of(basis, ragged_tracks(steps=12)), basis.size
    count, operator = len(summary.operator), torch.block_diag(*summary.operator)

    def dense(step):
        power = [torch.linalg.matrix_power(step.matrix, k) for k in range(count)]
        response = torch.cat([torch.cat([power[i - j] * (i >= j) for j in range(count)], 1) for i in range(count)])
        mean = operator @ response @ torch.cat([summary.mean, *[step.shift] * (count - 1)])
        shocks = torch.block_diag(summary.covariance, *[step.noise] * (count - 1))
        covariance = operator @ response @ shocks @ response.T @ operator.T + torch.eye(count * n)
        return (
            multivariate_normal(mean, covariance).logpdf(summary.values.flatten()) + count * n * np.log(2 * np.pi) / 2
        )

    step = random_step(basis)
    assert FusedFitPasses(summary).log_likelihood(step) == pytest.approx(dense(step), rel=1e-9)


@pytest.mark.parametrize(
    ("mean_axes", "window", "most_rounds"), [*((axes, 100, 60) for axes in MEAN_AXES), ((1,), 5, 60), ((0, 1), 100, 3)]
)
def test_fused_passes_equal_torch(mean_axes, window, most_rounds, monkeypatch):
    monkeypatch.setattr(passes_module, "window_length", lambda *_: window)
    monkeypatch.setattr(passes_module, "SEGMENT", 2)
    monkeypatch.setattr(iterated, "_MOST_ROUNDS", most_rounds)
    basis, random = small_basis(mean_axes), np.random.default_rng(2)
    summary, step, n = summary_of(basis, ragged_tracks()), random_step(basis), basis.size
    sources = random.normal(size=(len(summary.operator), 5))
    forcings = Forcings(*(random.integers(high, size=30) for high in (n, 5, 11)), random.normal(size=30))
    fused, plain = (
        [each.log_likelihood(step), *each.gradient(), each.curvature(sources, forcings, 11), *each.moments()]
        for each in (FusedFitPasses(summary), TorchFitPasses(summary))
    )
    torch.testing.assert_close(fused, plain, rtol=1e-8, atol=1e-9)


def test_a_trial_that_blew_up_does_not_spoil_the_next(monkeypatch):
    monkeypatch.setattr(passes_module, "window_length", lambda *_: 4)
    monkeypatch.setattr(passes_module, "SEGMENT", 2)
    basis = small_basis((0,))
    summary, step = summary_of(basis, ragged_tracks()), random_step(basis)
    passes = TorchFitPasses(summary)
    assert len(passes.windows) > 2
    assert np.isnan(passes.log_likelihood(step._replace(shift=step.shift * np.nan)))
    assert passes.log_likelihood(step) == pytest.approx(FusedFitPasses(summary).log_likelihood(step), rel=1e-9)


@pytest.mark.parametrize("mean_axes", MEAN_AXES)
@pytest.mark.parametrize("index, part", [(0, "matrix"), (1, "shift"), (2, "noise")])
def test_gradient_matches_finite_differences(mean_axes, index, part):
    basis = small_basis(mean_axes)
    passes, step = FusedFitPasses(summary_of(basis, ragged_tracks())), random_step(basis)
    change = 1e-5 * (random_step(basis, seed=1)[index] - step[index])
    above, below = (passes.log_likelihood(step._replace(**{part: step[index] + sign * change})) for sign in (1, -1))
    passes.log_likelihood(step)
    assert float((passes.gradient().grad_step[index] * change).sum()) == pytest.approx((above - below) / 2, rel=1e-5)
