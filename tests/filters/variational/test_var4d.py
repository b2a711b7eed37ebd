"""4D-Var, against dense Gaussian conditioning and the counts that follow from its definition."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import lagtorch
from examples.flipping_jet import FlippingJet
from lagtorch import Basis, LagtorchError, LinearModel, Tracks, make_filter, make_flow
from lagtorch.filters.ensemble.sites import grid_axis
from lagtorch.filters.ensemble.taper import periodic_taper
from lagtorch.filters.runner import make_context
from lagtorch.filters.variational.minimise import Point, minimise
from lagtorch.filters.variational.static import Spectrum, taper_modes
from lagtorch.flows.plugins import with_protocol
from lagtorch.runtime import Runtime
from tests.models import ragged_tracks, small_model

DT = 0.05
KINDS = {"carried": {}, "static": {"covariance": "static"}, "hybrid": {"members": 6, "radius": 3.0}}
each_kind = pytest.mark.parametrize("kind", KINDS)


def run(tracks, flow, at, *, backend="auto", seed=0, **options):
    filter = make_filter("var4d", **{"dt": DT, "iterations": 4} | options)
    return lagtorch.run_filter(filter, tracks, flow, at=at, seed=seed, backend=backend, threads=1)


class UniformFlow:
    """dw = (1 - w) dt + 2 dW. The fixes are linear in its path, so conditioning on them densely is exact."""

    model = LinearModel(Basis([], [], mean_axes=(0, 1)), 1.0, 1.0, mean_drift=-1.0, mean_forcing=1.0, mean_sigma=2.0)
    steps = np.arange(41)
    # Each tracer has its own clock, one loses a fix, and a new tracer takes over the last column at step 22.
    lives = [(0, [0, 4, 8, 16, 20, 24, 28, 32, 36, 40]), (1, [2, 6, 18, 22, 30, 38]), (2, [0, 10, 14]), (2, [22, 34])]

    def __init__(self):
        rng = np.random.default_rng(0)
        self.positions = np.full((41, 3, 2), np.nan)
        for column, rows in self.lives:
            noise = 0.1 * rng.normal(size=(len(rows), 2))
            self.positions[rows, column] = rng.uniform(0, 6, 2) + np.outer(rows, [0.2, -0.05]) + noise
        self.identities = np.outer(self.steps >= 22, [0, 0, 1])

    def tracks(self, **options):
        positions = self.positions % math.tau if options.get("wrapped") else self.positions
        return Tracks(self.steps * DT, positions, 0.3, error=0.05, identities=self.identities, **options)

    def condition(self, step, known_until):
        """The mean [2] and the variance at `step`, given the fixes up to a step."""
        prior = 2 * np.exp(-DT * np.abs(self.steps[:, None] - self.steps))
        rows, moves, ends = [np.zeros(41)], [np.zeros(2)], [(-1, -1, -2)]
        for life, (column, fixes) in enumerate(self.lives):
            for start, stop in zip(fixes, fixes[1:], strict=False):
                if stop <= known_until:
                    within = (self.steps >= start) & (self.steps <= stop)
                    rows.append(DT * (within - np.isin(self.steps, [start, stop]) / 2))
                    moves.append(self.positions[stop, column] - self.positions[start, column])
                    ends.append((life, start, stop))
        rows, (life, start, stop) = np.array(rows), np.array(ends).T
        shares_a_fix = (life[:, None] == life) & ((start[:, None] == stop) | (stop[:, None] == start))
        noise = np.diag(0.3**2 * DT * np.abs(stop - start) + 2 * 0.05**2) - 0.05**2 * shares_a_fix
        gain = np.linalg.solve(rows @ prior @ rows.T + noise, rows @ prior).T
        return 1 + (gain @ (moves - rows.sum(1)[:, None]))[step], (prior - gain @ rows @ prior)[step, step]


EXACTLY = {"iterations": 60, "tolerance": 1e-6}


@pytest.mark.parametrize(("window", "wrapped"), [(1, False), (3, True)])
def test_a_linear_flow_gives_the_exact_posterior_however_the_windows_overlap(window, wrapped):
    case = UniformFlow()
    steps = [0, 5, 8, 14, 21, 22, 33, 40]
    found = run(case.tracks(wrapped=wrapped), case.model, np.array(steps) * DT, window=window, **EXACTLY)
    means, variances = zip(*(case.condition(step, step) for step in steps), strict=True)
    assert found.mean[0].numpy() == pytest.approx(np.array(means), abs=1e-5)
    assert found.covariance[0].numpy() == pytest.approx(np.multiply.outer(variances, np.eye(2)), abs=1e-9)


def test_a_hybrid_of_many_members_and_no_static_part_gives_the_exact_posterior_within_sampling_error():
    case = UniformFlow()
    # Fixes on one clock, since the hybrid leaves out how a copy between two fixes is correlated with the flow.
    case.lives, case.positions[:, 1:] = [(0, [0, 4, 8, 16, 20])], np.nan
    tracks = Tracks(DT * np.array(case.lives[0][1]), case.positions[case.lives[0][1], :1], 0.3, error=0.05)
    found = run(tracks, case.model, [20 * DT], window=3, members=4000, static_scale=0, **EXACTLY)
    assert found.mean[0, 0].numpy() == pytest.approx(case.condition(20, 20)[0], abs=0.02)


def test_between_analyses_the_estimate_is_the_exact_forecast_of_the_last_one():
    case = UniformFlow()
    tracks = case.tracks()
    analyses = tracks.fix_rows[::3]
    steps = np.arange(0, 41, 3)
    found = run(tracks, case.model, steps * DT, window=5, shift=3, warm_up=6, **EXACTLY)
    means, variances = zip(*(case.condition(step, analyses[analyses <= step].max()) for step in steps), strict=True)
    assert found.mean[0].numpy() == pytest.approx(np.array(means), abs=1e-5)
    assert found.covariance[0, :, 0, 0].numpy() == pytest.approx(np.array(variances), abs=1e-9)


def test_waves_give_the_exact_filter_as_the_step_shrinks():
    """`exact` takes the velocity at a step's start, and `carry` takes Heun's rule. They part in the first order."""
    model = small_model()
    gaps = []
    for dt in (0.02, 0.00125):
        # The velocities that the tracks show, and their errors, are the same at each step length.
        rng = np.random.default_rng(0)
        positions = rng.uniform(0, 6, (3, 2)) + dt * rng.normal(size=(7, 3, 2)).cumsum(0)
        tracks = Tracks(dt * np.arange(7), positions, dt**0.5)
        exact = lagtorch.run_filter("exact", tracks, model, at=tracks.times[-1:])
        found = run(tracks, model, tracks.times[-1:], **EXACTLY)
        gaps.append([(found.mean - exact.mean).abs().max(), (found.covariance - exact.covariance).abs().max()])
    assert np.all(np.array(gaps[1]) < np.minimum(np.array(gaps[0]) / 6, 0.02))


@each_kind
def test_an_estimate_uses_no_later_fix_and_no_other_run(kind):
    tracks = ragged_tracks(batch=2)
    times = np.linspace(0, tracks.times[-1].item(), 7)
    together = run(tracks, small_model(), times, shear=True, **KINDS[kind]).mean
    moved = tracks.positions[1:] + 0.1 * (tracks.times > times[4])[:, None, None]
    alone = run(Tracks(tracks.times, moved, 0.3), small_model(), times[[2, 4, 6]], seed=1, shear=True, **KINDS[kind])
    assert_close(alone.mean[0, :2], together[1, [2, 4]], rtol=0, atol=1e-9)
    assert (alone.mean[0, 2] - together[1, 6]).abs().max() > 0.01


@each_kind
def test_the_adjoint_kernel_gives_what_autograd_gives(kind):
    problem = ragged_tracks(steps=4), make_flow("regime2"), [0.12]
    fused, plain = (run(*problem, backend=backend, iterations=2, **KINDS[kind]) for backend in ("fused", "torch"))
    assert_close(fused.mean, plain.mean, rtol=0, atol=1e-8)


@each_kind
def test_a_failed_minimisation_marks_its_run_and_leaves_the_others(kind):
    tracks = ragged_tracks(batch=2)
    positions = tracks.positions.clone()
    positions[0, 2:] += 1e200  # whose square overflows
    end = tracks.times[-1:]
    found = run(Tracks(tracks.times, positions, 0.3), small_model(), end, **KINDS[kind])
    assert found.mean[0].isnan().all()
    assert_close(found.mean[1:], run(tracks.select([1]), small_model(), end, seed=1, **KINDS[kind]).mean)


@pytest.mark.parametrize(("kind", "more"), [("static", 0), ("hybrid", 6), ("carried", 3 * (3 + 2 * 2) * 6 / 5)])
def test_model_runs_count_the_first_forecast_and_each_evaluation_and_no_spin_up(kind, more):
    settings = {"tracers": 2, "duration": 1.0, "dt": 0.05, "fix_interval": 0.2, "lead": 0.05}
    flow = with_protocol(FlippingJet(), first_score=0.4, score_interval=0.2)
    filter = make_filter("var4d", window=4, shift=2, iterations=2, tolerance=0, **KINDS[kind])
    (row,) = lagtorch.run_benchmark(flow, filter, seeds=1, seed=1000, threads=1, **settings).to_dict("records")
    # Two analyses fit 2 and 4 of the 5 intervals, with 3 evaluations that each go forwards and back.
    assert row["model_runs"] == pytest.approx(1 + 3 * 3 * 6 / 5 + more)
    assert math.isfinite(row["rmse_forecast"])
    assert math.isnan(row.get("spread_skill", math.nan)) == (kind == "static")


@pytest.mark.parametrize("options", [{}, {"members": 8, "radius": 3.0, "static_scale": 0.5}], ids=["static", "hybrid"])
def test_turbulence_is_found_from_lost_fixes_and_short_lives(options):
    flow = make_flow("qg", max_wavenumber=5, deformation_wavenumber=3.0, viscosity=1e-5, spin_up=1.0)
    twin = lagtorch.simulate(
        with_protocol(flow, first_score=0.4), 48, seed=1000, duration=0.8, fix_loss=0.2, lifetime=0.5
    )
    filter = make_filter("var4d", window=4, shift=2, iterations=4, **options)
    found = lagtorch.run_filter(filter, twin.tracks, flow, at=[0, twin.times[-1]], dtype="float32", threads=1).mean[0]
    before, after = (flow.basis.grid_velocity(state - twin.states[0, -1], (12, 12)).norm() for state in found)
    assert after < 0.6 * before


@each_kind
def test_it_starts_from_a_given_estimate(kind):
    initial = lagtorch.Estimate(torch.arange(8.0).double(), variance=torch.full([8], 0.01).double())
    found = lagtorch.run_filter(
        make_filter("var4d", **KINDS[kind]), ragged_tracks(), small_model(), at=[0], initial=initial
    )
    assert_close(found.mean[0, 0], initial.mean)
    if kind == "carried":
        assert_close(found.covariance[0, 0], initial.variance.diag())


@pytest.mark.parametrize(("members", "tolerance"), [(None, 1e-7), (4000, 0.1)])
def test_a_lead_decays_toward_the_climate(members, tolerance):
    case = UniformFlow()
    filter = make_filter("var4d", dt=DT, iterations=2, members=members)
    context = make_context(filter, case.model, case.tracks(), [0], Runtime("cpu"))
    (found,) = filter.estimates(context, np.array([0.33]), lead=0.7)
    assert_close(found.forecast - 1, (found.estimate.mean - 1) * math.exp(-0.7), rtol=0, atol=tolerance)


def test_the_static_covariance_is_that_of_its_errors_between_the_layers():
    basis = make_flow("qg", max_wavenumber=2).basis
    errors = torch.randn(1, 5, basis.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    white = torch.eye(math.prod(basis.grid_shape), dtype=torch.float64).unflatten(-1, basis.grid_shape)
    columns = basis.from_grid(Spectrum.of(basis, errors).coloured(white).flatten(1))
    variance = basis.velocity(columns, torch.tensor([[1.0, 2.0]], dtype=torch.float64)).square().sum()
    assert variance == pytest.approx(2)
    found, given = (basis.modes(states).unflatten(-1, (2, -1)) for states in (columns, errors[0]))
    found, given = (torch.einsum("sik,sjk->kij", modes, modes.conj()) for modes in (found, given))
    assert_close(found / found.norm(), given / given.norm())


@pytest.mark.parametrize("radius", [1.0, 4.0])
def test_the_hybrid_is_localised_by_the_taper(radius):
    modes = taper_modes(24, radius).double()
    axis = grid_axis(24).double()
    taper = periodic_taper(axis, axis[:, None], radius).roll((3, 5), (0, 1))
    assert_close(modes[:, 3 * 24 + 5] @ modes, taper.flatten(), rtol=0, atol=0.03)


def test_the_minimiser_crosses_a_curved_valley_and_backs_away_from_nan():
    def evaluate(controls):
        controls = controls.detach().requires_grad_()
        x, y = controls.split(1, -1)
        cost = (1 - x) ** 2 + 100 * (y - x**2) ** 2 + 0 * (2 - y).log()
        return Point(controls.detach(), cost.detach(), *torch.autograd.grad(cost.sum(), controls), controls.detach())

    starts = torch.tensor([[[-1.2, 1.0]], [[1.4, 1.5]], [[0.0, 3.0]]], dtype=torch.float64)
    best, _ = minimise(evaluate, starts, torch.clone, torch.ones(3, 1, 1), 150, 1e-7)
    assert_close(best.extras[:2], torch.ones_like(starts[:2]), rtol=0, atol=1e-5)
    assert best.extras[2].isnan().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0}, "window must be a whole number"),
        ({"window": 7}, "longer than the record"),
        ({"shift": 3}, "some fixes would be in no window"),
        ({"covariance": "climate"}, "covariance must be one of"),
        ({"radius": 2.0}, "needs members"),
        ({"members": 1}, "members must be a whole number of at least 2"),
        ({"members": 5, "covariance": "carried"}, "cannot go with"),
        ({"covariance": "static", "static_scale": 0}, "static_scale must be positive"),
        ({"static_scale": 0.5}, "needs covariance=static"),
        ({"covariance": "static", "inflation": 1.1}, "inflation does not change"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(LagtorchError, match=message):
        run(ragged_tracks(), small_model(), [0.1], **options)


def test_a_flow_with_no_gradient_and_a_huge_matrix_are_refused():
    class Detached(FlippingJet):
        def step(self, state, dt, noise):
            return super().step(state.detach(), dt, noise)

    with pytest.raises(LagtorchError, match="needs the gradient of the flow's step"):
        run(ragged_tracks(), Detached(), [0.1])
    with pytest.raises(LagtorchError, match="would keep a covariance"):
        run(ragged_tracks(), "qg", [0.1], covariance="carried")
