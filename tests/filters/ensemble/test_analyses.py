"""Each `analyse` against the Kalman update written out densely."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lagtorch import LagtorchError, Measurements, make_filter
from lagtorch.filters.ensemble.algebra import inverse_root
from lagtorch.filters.ensemble.taper import gaspari_cohn

NAMES = ["enkf", "denkf", "etkf", "eakf", "letkf", "enks"]
SIZES = pytest.mark.parametrize(("members", "count"), [(12, 5), (6, 9)], ids=["few observations", "few members"])


def normal(*shape, seed):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def covariance(a, b=None):
    b = a if b is None else b
    return (a - a.mean(1, keepdim=True)).mT @ (b - b.mean(1, keepdim=True)) / (a.shape[1] - 1)


class Case:
    """Two runs of a Gaussian state of size 4, observed linearly."""

    def __init__(self, members, count):
        self.centre = normal(2, 1, 4, seed=0)
        self.root = normal(2, 4, 4, seed=1)
        self.matrix = normal(2, count, 4, seed=2)
        self.ensemble = self.centre + normal(2, members, 4, seed=3) @ self.root
        self.predicted = self.ensemble @ self.matrix.mT
        self.observed = normal(2, count, seed=4)
        self.variance = 0.5 + normal(2, count, seed=5).square()
        self.noise = normal(2, members, count, seed=6)
        self.ones = torch.ones(2, 4, count, dtype=torch.float64)

    def analyse(self, name, state_taper=None, taper=None):
        state_taper = self.ones if name == "letkf" and state_taper is None else state_taper
        measurements = Measurements(self.predicted, self.observed, self.variance, state_taper, taper, self.noise)
        return make_filter(name).analyse(self.ensemble, measurements)

    def kalman(self, mean, prior):
        gain = prior @ self.matrix.mT @ (self.matrix @ prior @ self.matrix.mT + self.variance.diag_embed()).inverse()
        innovation = self.observed[:, None] - mean @ self.matrix.mT
        return mean + innovation @ gain.mT, prior - gain @ self.matrix @ prior, gain

    def own_kalman(self):
        return self.kalman(self.ensemble.mean(1, keepdim=True), covariance(self.ensemble))


@SIZES
@pytest.mark.parametrize("name", NAMES)
def test_the_mean_and_covariance_are_the_ensembles_own_kalman_update(name, members, count):
    case = Case(members, count)
    mean, posterior, gain = case.own_kalman()
    result = case.analyse(name)
    assert_close(result.mean(1, keepdim=True), mean, rtol=0, atol=1e-12)
    if name == "denkf":
        posterior = posterior + gain @ covariance(case.predicted) @ gain.mT / 4
    if name not in ("enkf", "enks"):
        assert_close(covariance(result), posterior, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_many_members_tend_to_the_exact_update(name):
    errors = []
    for members in (100, 40_000):
        case = Case(members, 3)
        prior = case.root.mT @ case.root
        mean, posterior, gain = case.kalman(case.centre, prior)
        if name == "denkf":
            posterior = posterior + gain @ case.matrix @ prior @ case.matrix.mT @ gain.mT / 4
        result = case.analyse(name)
        errors.append(
            max((result.mean(1, keepdim=True) - mean).abs().max(), (covariance(result) - posterior).abs().max())
        )
    assert errors[1] < min(0.05, errors[0] / 5)


@SIZES
def test_the_transform_is_the_symmetric_root_and_letkf_without_tapering_is_etkf(members, count):
    case = Case(members, count)
    spread = (case.predicted - case.predicted.mean(1, keepdim=True)) / (case.variance[:, None] * (members - 1)).sqrt()
    values, vectors = torch.linalg.eigh(spread @ spread.mT)
    root = vectors @ (1 + values).rsqrt().diag_embed() @ vectors.mT
    expected = case.own_kalman()[0] + root @ (case.ensemble - case.ensemble.mean(1, keepdim=True))
    assert_close(case.analyse("etkf"), expected, rtol=0, atol=1e-12)
    assert_close(case.analyse("letkf"), expected, rtol=0, atol=1e-12)


@SIZES
def test_letkf_is_etkf_at_each_entry_with_the_variance_over_the_taper(members, count):
    case = Case(members, count)
    taper = normal(2, 4, count, seed=7).sigmoid()
    result = case.analyse("letkf", taper)
    for entry in range(4):
        measurements = Measurements(case.predicted, case.observed, case.variance / taper[:, entry])
        assert_close(result[..., entry], make_filter("etkf").analyse(case.ensemble, measurements)[..., entry])


@SIZES
@pytest.mark.parametrize("name", ["enkf", "denkf"])
def test_tapers_multiply_the_covariances_in_the_gain(name, members, count):
    case = Case(members, count)
    state_taper = normal(2, 4, count, seed=7).sigmoid()
    taper = gaspari_cohn((torch.arange(count)[:, None] - torch.arange(count)).abs().double(), 5).expand(2, -1, -1)
    total = covariance(case.predicted) * taper + case.variance.diag_embed()
    gain = (covariance(case.ensemble, case.predicted) * state_taper) @ total.inverse()
    expected = case.ensemble.mean(1) + (gain @ (case.observed - case.predicted.mean(1))[..., None])[..., 0]
    assert_close(case.analyse(name, state_taper, taper).mean(1), expected)


def test_localised_eakf_is_andersons_adjustment_and_regression():
    case = Case(8, 3)
    state_taper = normal(2, 4, 3, seed=7).sigmoid()
    taper = torch.tensor([[1, 0.6, 0.1], [0.6, 1, 0.4], [0.1, 0.4, 1]], dtype=torch.float64).expand(2, -1, -1)
    joint = torch.cat([case.predicted, case.ensemble], -1)[0]
    for index, weights in enumerate(torch.cat([taper[0], state_taper[0]]).T):
        values = joint[:, index]
        variance = 1 / (1 / values.var() + 1 / case.variance[0, index])
        mean = variance * (values.mean() / values.var() + case.observed[0, index] / case.variance[0, index])
        adjusted = mean + (variance / values.var()).sqrt() * (values - values.mean())
        joint = joint + torch.outer(adjusted - values, weights * joint.T.cov()[index] / values.var())
    assert_close(case.analyse("eakf", state_taper, taper)[0], joint[:, 3:])


@pytest.mark.parametrize("name", NAMES)
def test_a_missing_fix_moves_nothing(name):
    case = Case(7, 4)
    case.predicted[..., 2:] = case.observed[:, None, 2:]
    with_missing = case.analyse(name)
    for field in ("predicted", "observed", "variance", "noise", "ones"):
        setattr(case, field, getattr(case, field)[..., :2])
    assert_close(with_missing, case.analyse(name))


@pytest.mark.parametrize("name", NAMES)
def test_a_run_that_diverged_leaves_the_others_of_its_batch_alone(name):
    case = Case(7, 4)
    expected = case.analyse(name)[1]
    case.predicted[0, 0] = math.nan
    result = case.analyse(name)
    assert result[0].isnan().all()
    assert_close(result[1], expected)


@SIZES
@pytest.mark.parametrize("name", ["denkf", "etkf", "eakf"])
def test_analyses_have_the_right_gradients(name, members, count):
    case = Case(members, count)

    def analyse(ensemble):
        measurements = Measurements(ensemble @ case.matrix.mT, case.observed, case.variance)
        return make_filter(name).analyse(ensemble, measurements)

    assert torch.autograd.gradcheck(analyse, case.ensemble.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("largest", [0, 1e-3, 1, 30, 1e4])
def test_the_inverse_root_is_as_exact_as_its_argument_allows(dtype, largest):
    vectors = torch.linalg.qr(normal(3, 20, 20, seed=0)).Q
    values = largest * torch.linspace(0, 1, 20, dtype=torch.float64) ** 8
    found = inverse_root((vectors * values @ vectors.mT).to(dtype))
    expected = vectors * (1 + values).rsqrt() @ vectors.mT
    assert_close(found.double(), expected, rtol=0, atol=torch.finfo(dtype).eps * (10 + largest))


def exact_mean(case):
    """The first run's Kalman mean in rational numbers, which have no rounding."""
    members, predicted, observed, variance = (
        np.vectorize(Fraction)(tensor[0].double().numpy())
        for tensor in (case.ensemble, case.predicted, case.observed, case.variance)
    )
    spread = predicted - predicted.mean(0)
    system = np.column_stack([spread.T @ spread + np.diag(variance) * (len(members) - 1), observed - predicted.mean(0)])
    for index in range(len(system)):
        pivot = system[index] / system[index, index]
        system -= np.outer(system[:, index], pivot)
        system[index] = pivot
    return torch.tensor((members.mean(0) + (members - members.mean(0)).T @ spread @ system[:, -1]).astype(float))


@SIZES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("trouble", ["one prediction", "one member", "one precise observation", "other units"])
def test_an_analysis_is_right_or_nan_whatever_the_scales(trouble, dtype, members, count):
    for scale in (10, 1e3, 1e6, 1e8, 1e10, 1e19):
        case = Case(members, count)
        if trouble == "one prediction":
            case.predicted[0, 1, 2] = scale
        elif trouble == "one member":
            case.predicted[0, 1] *= scale
        else:
            case.predicted[0, :, 2] *= scale
            case.observed[0, 2] *= scale
            case.variance[0, 2] *= min(scale, 1e18) ** 2 if trouble == "other units" else 1
        vars(case).update({name: value.to(dtype) for name, value in vars(case).items()})
        expected = exact_mean(case)
        for name in NAMES:
            found = case.analyse(name).double().mean(1)
            assert found[1].isfinite().all()
            if scale == 10 or (trouble == "other units" and scale <= 1e10) or not found[0].isnan().all():
                assert_close(found[0], expected, rtol=0, atol=0.05 if dtype == torch.float32 else 1e-3)


def test_measurements_of_the_wrong_shape_are_refused():
    case = Case(7, 3)
    with pytest.raises(LagtorchError, match=r"observed must be \[2, 3\]"):
        Measurements(case.predicted, case.observed[0], case.variance)
    with pytest.raises(LagtorchError, match=r"state_taper must be \[2, n, 3\]"):
        Measurements(case.predicted, case.observed, case.variance, case.ones.mT)
    with pytest.raises(LagtorchError, match="needs measurements with a state_taper"):
        make_filter("letkf").analyse(case.ensemble, Measurements(case.predicted, case.observed, case.variance))


def lorenz96(x):
    def drift(x):
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8

    first = drift(x)
    second = drift(x + 0.025 * first)
    third = drift(x + 0.025 * second)
    return x + 0.05 / 6 * (first + 2 * second + 2 * third + drift(x + 0.05 * third))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "members", "inflation", "expected"),
    [
        ("enkf", 40, 1.06, 0.22),
        ("denkf", 40, 1.01, 0.18),
        ("etkf", 28, 1.02, 0.18),
        ("eakf", 28, 1.02, 0.18),
        ("letkf", 7, 1.04, 0.22),
    ],
)
def test_lorenz96_gives_the_scores_that_dapper_records(name, members, inflation, expected):
    truth = 8 + normal(2, 1, 40, seed=0)
    for _ in range(200):
        truth = lorenz96(truth)
    apart = (torch.arange(40)[:, None] - torch.arange(40)).abs().double()
    taper = gaspari_cohn(torch.minimum(apart, 40 - apart), 14.6)[None] if name == "letkf" else None
    ensemble = truth + normal(2, members, 40, seed=1)
    analyse = make_filter(name).analyse
    errors = []
    for cycle in range(1400):
        truth = lorenz96(truth)
        ensemble = lorenz96(ensemble)
        ensemble = ensemble + (inflation - 1) * (ensemble - ensemble.mean(1, keepdim=True))
        noise = normal(2, members + 1, 40, seed=2 + cycle)
        observed = truth[:, 0] + noise[:, 0]
        ensemble = analyse(
            ensemble, Measurements(ensemble, observed, torch.ones_like(observed), taper, None, noise[:, 1:])
        )
        errors.append((ensemble.mean(1) - truth[:, 0]).square().mean(-1).sqrt())
    error = torch.stack(errors[200:]).mean().item()
    assert error == pytest.approx(expected, abs=0.03)
