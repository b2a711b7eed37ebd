"""The distances that an analysis is told, tapers of its own, and gradients to the inflation and the radius."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from examples.half_gain import HalfGain
from lagtorch import Tracks, make_filter, run_filter
from lagtorch.filters.ensemble.denkf import DEnKF
from lagtorch.filters.ensemble.eakf import EAKF
from lagtorch.filters.ensemble.letkf import LETKF
from lagtorch.filters.ensemble.taper import gaspari_cohn
from tests.models import ragged_tracks, small_model

MODEL = small_model()
TRACKS = ragged_tracks(tracers=5, batch=2)


def round_the_square(some, others):
    shifts = math.tau * np.array(list(itertools.product((-1, 0, 1), repeat=2)))
    return np.linalg.norm(some[:, None, None] - others[:, None] + shifts, axis=-1).min(-1)


@pytest.mark.parametrize("radius", [None, 2.0])
def test_places_and_distances_are_those_of_the_midpoints_round_the_square(radius):
    seen = []

    class Spy(DEnKF):
        def analyse(self, ensemble, measurements):
            seen.append((ensemble, measurements))
            return ensemble

    starts = np.array([[6.2, 0.05], [0.3, 6.0], [3.0, 2.0]])
    moves = np.array([[0.3, -0.2], [0.1, 0.1], [-0.2, 0.0]])
    members = torch.from_numpy(np.random.default_rng(0).normal(size=(4, MODEL.basis.size)))
    run_filter(Spy(4, radius=radius), Tracks([0, 1e-9], [starts, starts + moves]), MODEL, initial=members)
    ((ensemble, measurements),) = seen
    places = ((starts + moves / 2) % math.tau).repeat(2, 0)
    assert_close(measurements.places[0].numpy(), places)
    assert_close(measurements.distance[0].numpy(), round_the_square(places, places))
    if radius is None:
        assert measurements.state_distance is None
        return
    fields, side, _ = MODEL.basis.grid_shape
    y, x = math.tau / side * np.indices((side, side)).reshape(2, -1)
    points = np.stack([x, y], 1)
    # The entries of the state do lie at these points: the first field is the sum of the waves there, and a constant.
    waves = np.exp(1j * points @ MODEL.basis.wavenumbers.T) @ MODEL.basis.modes(members[0]).numpy()
    assert np.ptp(ensemble[0, 0, : side**2].numpy() - 2 * waves.real) < 1e-3
    assert_close(measurements.state_distance[0].numpy(), round_the_square(np.tile(points, (fields, 1)), places))


@pytest.mark.parametrize("kind", [DEnKF, EAKF, LETKF])
@pytest.mark.parametrize("passes", [0, 1])
def test_an_analysis_can_set_its_own_tapers_from_the_distances(kind, passes):
    class OwnTapers(kind):
        def analyse(self, ensemble, measurements):
            measurements.taper = gaspari_cohn(measurements.distance, 3.0)
            measurements.state_taper = gaspari_cohn(measurements.state_distance, 3.0)
            return super().analyse(ensemble, measurements)

    own, built_in = (
        run_filter(filter(6, radius=radius, dt=0.05, passes=passes), TRACKS, MODEL)
        for filter, radius in ((OwnTapers, 1.0), (kind, 3.0))
    )
    assert_close(own.ensemble, built_in.ensemble)


def test_reading_a_taper_changes_nothing():
    class Reader(LETKF):
        def analyse(self, ensemble, measurements):
            assert measurements.state_taper is not None
            return super().analyse(ensemble, measurements)

    read, plain = (run_filter(kind(6, radius=3.0, dt=0.05, weight_grid=3), TRACKS, MODEL) for kind in (Reader, LETKF))
    assert_close(read.ensemble, plain.ensemble)


class ModuleFilter(DEnKF, nn.Module):
    pass


def test_a_filter_that_is_a_module_lists_them_among_its_parameters():
    filter = ModuleFilter(inflation=nn.Parameter(torch.tensor(1.1)))
    filter.radius = nn.Parameter(torch.tensor(2.0))
    assert dict(filter.named_parameters()) == {"inflation": filter.inflation, "radius": filter.radius}
    filter.inflation = 1.0
    assert list(filter.state_dict()) == ["radius"]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("denkf", {}),
        ("denkf", {"backend": "torch", "local_inflation": True}),
        ("denkf", {"passes": 2}),
        ("eakf", {}),
        ("letkf", {}),
        (HalfGain, {}),
        (ModuleFilter, {}),
    ],
)
@pytest.mark.parametrize("wrap", [nn.Parameter, torch.Tensor.requires_grad_])
def test_gradients_to_the_inflation_and_the_radius_agree_with_finite_differences(kind, options, wrap):
    options = {"members": 6, "dt": 0.05} | options
    backend = options.pop("backend", "auto")

    def loss(inflation, radius):
        chosen = options | {"inflation": inflation, "radius": radius}
        filter = make_filter(kind, **chosen) if isinstance(kind, str) else kind(**chosen)
        found = run_filter(filter, TRACKS, MODEL, at=TRACKS.times[-1], backend=backend)
        return found.log_likelihood.sum() + found.mean.square().sum()

    inflation, radius = (wrap(torch.tensor(value, dtype=torch.float64)) for value in (1.1, 2.9))
    loss(inflation, radius).backward()
    step = 1e-6
    assert_close(inflation.grad, (loss(1.1 + step, 2.9) - loss(1.1 - step, 2.9)) / (2 * step), rtol=1e-5, atol=1e-6)
    assert_close(radius.grad, (loss(1.1, 2.9 + step) - loss(1.1, 2.9 - step)) / (2 * step), rtol=1e-5, atol=1e-6)
    assert radius.grad != 0
