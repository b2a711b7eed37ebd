import json
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import torch

import lagtorch
from lagtorch.flows.base import Protocol
from lagtorch.flows.basis import Part
from lagtorch.flows.presets import balanced_basis
from lagtorch.flows.projection import project
from tests.models import continuous_form, small_model, velocity_matrix

POINTS = torch.from_numpy(np.random.default_rng(0).uniform(0, 7, (9, 2)))
FIXTURE = Path(__file__).parents[1] / "fixtures" / "linear_model_v1.json"


@pytest.mark.parametrize("mean_axes", [(), (1,), (0, 1)])
def test_basis_and_transition_follow_their_definitions(mean_axes):
    model = small_model(mean_axes)
    np.testing.assert_allclose(model.basis.matrix(POINTS), velocity_matrix(model.basis, POINTS.numpy()), atol=1e-13)
    drift, forcing, diffusion = continuous_form(model)
    n = len(drift)
    van_loan = scipy.linalg.expm(0.3 * np.block([[-drift, diffusion], [0 * drift, drift.T]]))
    matrix = van_loan[n:, n:].T
    zero, identity = torch.zeros(n, n, dtype=torch.float64), torch.eye(n, dtype=torch.float64)
    shift = model.step(zero, 0.3, zero)
    root = (model.step(zero, 0.3, identity) - shift).T
    np.testing.assert_allclose(shift[0], np.linalg.solve(drift, (matrix - np.eye(n)) @ forcing))
    np.testing.assert_allclose((model.step(identity, 0.3, zero) - shift).T, matrix, atol=1e-13)
    np.testing.assert_allclose(root @ root.T, matrix @ van_loan[:n, n:], atol=1e-13)


def test_presets_have_their_sizes_and_spectrum():
    assert [lagtorch.make_flow(name).basis.size for name in ("gb", "gb_large", "shallow_water")] == [48, 120, 144]
    flow = lagtorch.make_flow("gb")
    variance = dict(zip(map(tuple, flow.basis.wavenumbers.tolist()), flow.variance.tolist(), strict=True))
    assert [variance[1, 0], variance[0, 2], variance[3, 0]] == pytest.approx([2, 4, 4 / 1.5**3])


def test_each_shallow_water_mode_solves_the_equations():
    rossby = 0.4
    flow = lagtorch.make_flow("shallow_water", rossby=rossby)
    (kx, ky), (u, v), rate = flow.basis.wavenumbers.T, flow.basis.vectors.T, 1j * flow.frequency.numpy()
    k, s = np.hypot(kx, ky), np.sqrt(kx**2 + ky**2 + 1)
    height = np.where(np.array(flow.basis.kinds) == "balanced", 1 / s, k / (2**0.5 * s))
    np.testing.assert_allclose(rossby * rate * u - v, -1j * kx * height, atol=1e-12)
    np.testing.assert_allclose(rossby * rate * v + u, -1j * ky * height, atol=1e-12)
    np.testing.assert_allclose(rossby * rate * height + 1j * (kx * u + ky * v), 0, atol=1e-12)


def test_projection_keeps_a_velocity_that_the_target_can_hold():
    source, wide = lagtorch.make_flow("regime1").basis, balanced_basis(6, (0, 1))
    mirrored = lagtorch.Basis(-wide.wavenumbers, (0.3 + 1j) * wide.vectors.conj(), mean_axes=(0, 1))
    state = torch.linspace(-1, 2, 13, dtype=torch.float64)
    for target in (wide, mirrored):
        torch.testing.assert_close(
            target.velocity(project(state, source, target), POINTS), source.velocity(state, POINTS)
        )


def layered_model():
    """The model of the version 2 sample."""
    basis = lagtorch.Basis([(1, 0), (1, 0)], [(0, 1j), (0, 1j)], ["upper", "lower"], (0,), layers=[0, 1])
    parts = {"u": Part((0,), ()), "upper": Part(kinds=("upper",)), "long": Part(wavenumbers=((1, 0),))}
    model = lagtorch.LinearModel(basis, [0.5, 2], [0.75, 1], 2.0, 0.1 - 0.2j, -0.25, 0.3, 1.5, parts)
    model.protocol = Protocol(dt=0.01, duration=20, fix_interval=0.1, tracer_scheme="heun")
    return model


def assert_same_model(loaded, model):
    assert (loaded.basis, loaded.basis.labels) == (model.basis, model.basis.labels)
    assert (loaded.parts, loaded.protocol) == (model.parts, model.protocol)
    torch.testing.assert_close(loaded.parameters(), model.parameters(), rtol=0, atol=0)
    state = torch.linspace(-1, 2, model.basis.size, dtype=torch.float64)
    assert torch.equal(loaded.basis.velocity(state, POINTS), model.basis.velocity(state, POINTS))


@pytest.mark.parametrize(
    "model",
    [small_model(()), small_model(), small_model(modes=0), layered_model(), lagtorch.make_flow("shallow_water")],
)
def test_a_saved_model_loads_unchanged(tmp_path, model):
    lagtorch.save_model(model, tmp_path / "model.json")
    assert_same_model(lagtorch.load_model(tmp_path / "model.json"), model)


def test_version_2_models_open():
    assert_same_model(lagtorch.load_model(FIXTURE.with_name("linear_model_v2.json")), layered_model())


def test_a_version_1_model_that_has_lost_its_layers_says_so(tmp_path):
    content = json.loads(FIXTURE.with_name("linear_model_v2.json").read_text())
    del content["basis"]["layers"], content["parts"], content["protocol"]
    (tmp_path / "model.json").write_text(json.dumps(content | {"version": 1}))
    with pytest.warns(UserWarning, match="has no layers"):
        assert lagtorch.load_model(tmp_path / "model.json").basis.layer_count == 1


def test_version_1_models_open():
    model = lagtorch.load_model(FIXTURE)
    assert model.basis.labels == ["u", "Re shear (1, 0)", "Im shear (1, 0)"]
    assert model.basis.vectors.tolist() == [[0, 1j]]
    assert [value.item() for value in model.parameters().values()] == [0.5, 2.0, 0.1 - 0.2j, 0.75, -0.25, 0.3, 1.5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "newer lagtorch"),
        ({"version": 2}, "lacks 'layers'"),
        ({"version": "1"}, "version must be a whole number"),
        (
            {"basis": {"wavenumbers": [[1, 0]], "vectors": [[[None, 0], [0, 1]]], "kinds": ["a"], "mean_axes": [0]}},
            "finite",
        ),
        ({"format": "other"}, "does not hold"),
        ({"damping": [-1]}, "positive damping"),
        ({"sigma": [1, 2]}, "sigma must be"),
        ({"mean_drift": [[0.1]]}, "must be damped"),
        ({"basis": {}}, "lacks"),
    ],
)
def test_a_bad_model_file_is_refused_with_the_cause(tmp_path, change, message):
    (tmp_path / "model.json").write_text(json.dumps(json.loads(FIXTURE.read_text()) | change))
    with pytest.raises(lagtorch.LagtorchError, match=message):
        lagtorch.load_model(tmp_path / "model.json")
