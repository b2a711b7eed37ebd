"""What the figures show, read back from their artists."""

import numpy as np
import pytest
from matplotlib.text import Text

from lagtorch.figures.flow.fields import velocity_fields, vorticity_fields
from lagtorch.figures.flow.modes import Modes
from lagtorch.figures.flow.regime import regime
from lagtorch.figures.flow.selection import featured, moments
from lagtorch.figures.flow.series import readable_span, time_series
from lagtorch.figures.flow.spectra import error_spectra
from lagtorch.figures.learning.convergence import convergence
from lagtorch.figures.learning.parameters import parameter_planes
from lagtorch.figures.looks import assign_looks
from lagtorch.figures.scores import costs, standings, sweeps
from lagtorch.figures.scores.calibration import calibration
from lagtorch.figures.scores.over_time import error_over_time
from lagtorch.figures.stored import stored_tables
from lagtorch.figures.style import freeze_layout, theme
from lagtorch.results import published
from lagtorch.results.leaderboards import write_leaderboards
from lagtorch.results.store import Store
from tests.figures.invented import put, truth

T_TWO_SEEDS = 12.7062  # Student's t at 97.5%, with one degree of freedom


def tables_of(store):
    return stored_tables(store, store.records())


def only_sweep(tables):
    (sweep,) = sweeps.find_sweeps(tables)
    return sweep


def draw(painter, subject):
    with theme():
        return [chart.content for chart in painter(subject)]


def words(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def line_of(axes, name):
    (line,) = [line for line in axes.lines if (line.get_color(), line.get_marker()) == assign_looks([name])[name]]
    return line


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("sweep"))
    for tracers in (3, 12):
        put(store, "enkbf", 0.9 / tracers, tracers=tracers)
        put(store, "lsm_2d", 0.5, tracers=tracers, learned=True, statuses=("diverged" if tracers == 3 else "ok", "ok"))
    return tables_of(store)


@pytest.fixture(scope="module")
def waves(tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("waves"))
    put(store, "exact", 0.2, kind="waves")
    put(store, "lsm", 0.4, kind="waves", learned=True)
    return tables_of(store)[0]


def test_skill_shows_means_and_t_intervals_by_part_on_one_scale(sweep):
    (figure,) = draw(sweeps.skill, only_sweep(sweep))
    whole, mean_flow, *_ = figure.axes
    np.testing.assert_allclose(line_of(whole, "enkbf").get_data(), [[3, 12], [0.3, 0.075]], rtol=0.01)
    np.testing.assert_allclose(line_of(mean_flow, "enkbf").get_ydata(), [0.15, 0.0375])
    bar = whole.collections[0].get_segments()[0][:, 1]
    np.testing.assert_allclose(bar, [0.3 - 0.01 * T_TWO_SEEDS, 0.3 + 0.01 * T_TWO_SEEDS], rtol=1e-4)
    assert whole.get_ylim() == mean_flow.get_ylim()


def test_a_diverged_row_gets_a_cross_and_not_the_mean_of_its_lucky_seeds(sweep):
    (figure,) = draw(sweeps.skill, only_sweep(sweep))
    np.testing.assert_allclose(line_of(figure.axes[0], "lsm_2d").get_ydata(), [np.nan, 0.5])
    (cross,) = [line for line in figure.axes[0].lines if line.get_marker() == "x"]
    np.testing.assert_allclose(cross.get_xdata(), [3], rtol=0.01)
    assert "diverged" in words(figure)


@pytest.mark.parametrize("painter", [standings.scores, time_series, velocity_fields, calibration])
def test_close_ups_say_that_a_row_diverged(sweep, painter):
    with theme():
        assert any(text.startswith("diverged") for text in words(next(painter(sweep[0])).content))


def test_the_guide_has_the_slope_of_the_dispersion_in_ln_l(sweep):
    (figure,) = draw(sweeps.information, only_sweep(sweep))
    assert "guide: 7 ln L" in words(figure)


def test_a_subset_sweep_includes_the_default_value_and_the_exact_filter(tmp_path):
    store = Store(tmp_path)
    put(store, "exact", 0.2)
    for subset, rmse in {12: 0.3, 1: 0.6, 3: 0.4}.items():
        options = "default" if subset == 3 else f"subset={subset}"
        put(store, "random", rmse, options=options, settings={"filter": {"subset": subset, "rescale": False}})
    (figure,) = draw(sweeps.skill, only_sweep(tables_of(store)))
    np.testing.assert_allclose(line_of(figure.axes[0], "random").get_data(), [[1, 3, 12], [0.6, 0.4, 0.3]], rtol=0.02)
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_ydata(), 0.2)


def test_the_pareto_front_drops_beaten_unranked_and_diverged_rows(tmp_path):
    store = Store(tmp_path)
    for name, rmse, seconds in [("cheap", 0.9, 0.1), ("beaten", 0.5, 5), ("fair", 0.4, 1), ("dear", 0.3, 9)]:
        put(store, name, rmse, seconds=seconds)
    put(store, "smoother", 0.1, seconds=0.5, causal=False)
    put(store, "wild", 0.1, seconds=0.01, statuses=("ok", "diverged"))
    (figure,) = draw(costs.seconds, tables_of(store)[0])
    (front,) = [line for line in figure.axes[0].lines if line.get_drawstyle() == "steps-post"]
    np.testing.assert_allclose(front.get_xydata()[:-1], [[0.1, 0.9], [1, 0.4], [9, 0.3]])
    assert {"wild: diverged", "smoother †: not ranked"} <= set(words(figure))


def test_model_runs_join_a_filters_best_row_at_each_cost_and_show_the_other_filters_as_levels(tmp_path):
    store = Store(tmp_path)
    put(store, "lsm", 0.45)
    put(store, "denkf", 0.3, model_runs=40.0)
    assert not draw(costs.model_runs, tables_of(store)[0])
    put(store, "denkf", 0.6, options="members=10", model_runs=10.0)
    put(store, "denkf", 0.35, options="members=160", model_runs=160.0)
    put(store, "denkf", 0.5, options="inflation=2 members=20", model_runs=20.0)
    put(store, "denkf", 0.7, options="inflation=3 members=20", model_runs=20.0)
    put(store, "enks", 0.1, model_runs=40.0, causal=False)
    put(store, "wild", 0.1, model_runs=5.0, statuses=("ok", "diverged"))
    (figure,) = draw(costs.model_runs, tables_of(store)[0])
    (axes,) = figure.axes
    *_, level, front = axes.lines
    assert axes.get_xscale() == "log"
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[10, 0.6], [20, 0.5], [40, 0.3], [160, 0.35]])
    assert sorted(axes.containers[0][0].get_ydata()) == pytest.approx([0.3, 0.35, 0.5, 0.6, 0.7])
    np.testing.assert_allclose(level.get_ydata(), 0.45)
    np.testing.assert_allclose(front.get_xydata()[:-1], [[10, 0.6], [20, 0.5], [40, 0.3]])
    assert {"denkf", "enks †: not ranked", "lsm †: no count", "wild: diverged"} <= set(words(figure))


def test_a_challenge_is_drawn_with_its_budget_and_own_rows_are_ringed_among_the_published(tmp_path, monkeypatch):
    challenge = {"experiment": "few_tracers", "budget": 160.0}
    theirs, ours = Store(tmp_path / "theirs"), Store(tmp_path / "ours")
    put(theirs, "denkf", 0.5, model_runs=40.0, **challenge)
    put(theirs, "denkf", 0.2, options="members=320", model_runs=320.0, **challenge)
    write_leaderboards(theirs)
    monkeypatch.setattr(published, "FOLDER", theirs.results_dir / "leaderboards")
    put(ours, "mine", 0.6, model_runs=3.0, **challenge)
    put(ours, "julia", 0.3, submitted=True, **challenge)
    (table,) = tables_of(ours)
    (figure,) = draw(costs.model_runs, table)
    (axes,) = figure.axes
    *_, budget, front, first_ring, second_ring = axes.lines
    assert list(budget.get_xdata()) == [160, 160]
    np.testing.assert_allclose(front.get_xydata(), [[3, 0.6], [40, 0.5], [160, 0.5]])
    np.testing.assert_allclose(first_ring.get_xydata(), [[axes.get_xlim()[1], 0.3]])
    np.testing.assert_allclose(second_ring.get_xydata(), [[3, 0.6]])
    assert {"budget 160", "julia [submitted]: cost not stated", "yours; the rest are published"} <= set(words(figure))
    names = set(words(draw(standings.scores, table)[0]))
    assert {"mine", "julia [submitted]", "denkf (members=320) [published]: over budget"} <= names
    assert not list(sweeps.find_sweeps([table]))


def test_maps_keep_to_the_frames_that_a_submitted_row_has(tmp_path):
    store = Store(tmp_path)
    put(store, "julia", 0.3, submitted=True)
    put(store, "none", 0.4, submitted=True)
    for record, frames in zip(store.records()[::2], ([5, 20], []), strict=True):
        arrays = store.arrays(record)
        arrays["window_mean"][np.delete(np.arange(len(arrays["window_mean"])), frames)] = np.nan
        store.put(record, arrays)
    example = tables_of(store)[0].example
    assert set(moments(example).frames.values()) == {5, 20}
    assert [row.name for row in example.windows] == ["julia [submitted]"]


def test_the_band_is_two_standard_deviations_about_the_mean(sweep):
    (figure,) = draw(time_series, sweep[1])
    mean = (1 - 0.075) * truth("layered", 12)["window_states"][:, 0]
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), mean)
    np.testing.assert_allclose([band.min(), band.max()], [mean.min() - 0.5, mean.max() + 0.5])


def test_fast_oscillations_get_a_shorter_window():
    frames = np.arange(300)[:, None]
    assert readable_span(np.sin(frames / 10), centre=290) == slice(150, 300)
    assert readable_span(np.sin(frames * 0.9), centre=100) == slice(55, 145)


def test_fields_share_one_scale_centred_on_zero_and_show_the_true_error(sweep):
    figures = draw(velocity_fields, sweep[1])
    ((low, high),) = {axes.images[0].get_clim() for figure in figures for axes in figure.axes[:3]}
    assert (len(figures), low) == (3, -high)
    true, _, estimate, _, _, error = (axes.images[0].get_array() if axes.images else None for axes in figures[0].axes)
    u = np.abs(truth("layered", 12)["window_states"][:, 0]).max()
    np.testing.assert_allclose(estimate, 0.5 * true, atol=1e-12)
    np.testing.assert_allclose(error, 0.5 * np.hypot(u, true))


def test_moments_follow_the_mean_flow_or_else_the_gravity_waves(sweep, waves):
    speed, chosen = np.abs(sweep[0].example.truth["window_states"][:, 0]), moments(sweep[0].example).frames
    assert speed.max() == speed[chosen["strong"]] > speed[chosen["moderate"]] > speed[chosen["weak"]] == speed.min()
    states, modes = waves.example.truth["window_states"].copy(), Modes.of(waves.example.truth)
    states[:, :8] = 0
    energy = [np.sum(modes.energies(state)) for state in states]
    assert moments(waves.example).frames == {"strong": np.argmax(energy), "weak": np.argmin(energy)}


def test_a_uniform_pit_lies_on_the_line_at_one(waves):
    (figure,) = draw(calibration, waves)
    np.testing.assert_allclose(figure.axes[0].patches[0].get_data().values, 1.0)


def test_true_and_learned_parameters_share_their_scale(waves):
    balanced, _ = draw(parameter_planes, waves)
    true, learned = ([axes.images[0] for axes in line] for line in (balanced.axes[:4], balanced.axes[4:]))
    for first, second in zip(true, learned, strict=True):
        assert first.get_clim() == second.get_clim()
        np.testing.assert_allclose(second.get_array().compressed(), 2 * first.get_array().compressed())
    assert true[2].get_clim() == (-8, 8)


def test_two_models_whose_long_names_are_cut_alike_are_both_shown(tmp_path):
    store = Store(tmp_path)
    for name in ("first", "second"):
        put(store, "lsm", 0.4, kind="balanced", learned=True, options=f"model={'folder/' * 20}{name}.json")
    (figure,) = draw(parameter_planes, tables_of(store)[0])
    assert len(figure.axes) == 3 * 4


def test_the_learning_curve_is_the_stored_history(waves):
    (figure,) = draw(convergence, waves)
    np.testing.assert_allclose(line_of(figure.axes[1], "lsm").get_xydata(), [[0, 0.8], [1, 0.3], [2, 0.2]])


def test_densities_are_on_a_log_axis_beside_the_gaussian_of_their_moments(sweep):
    (figure,) = draw(regime, sweep[0])
    axes, values = figure.axes[1], truth("layered", 3)["probe_states"][:, 0]
    x, density = axes.lines[1].get_data()
    assert axes.get_yscale() == "log"
    assert np.trapezoid(density * (x - values.mean()) ** 2, x) == pytest.approx(values.var(), rel=0.01)


def test_close_ups_feature_the_best_the_users_own_and_the_data_driven(tmp_path):
    store = Store(tmp_path)
    for rmse, name in enumerate(["ekf", "enkbf", "lsm_2d", "climatology", "mine"], start=2):
        put(store, name, rmse / 10, learned=name == "lsm_2d")
    assert [row.key.filter for row in featured(tables_of(store)[0].rows, 3)] == ["ekf", "lsm_2d", "mine"]


@pytest.mark.parametrize("painter", [sweeps.uncertainty, costs.seconds, time_series])
def test_legends_cover_no_panel_and_stay_on_the_page_however_many_rows(tmp_path, painter):
    store = Store(tmp_path)
    for tracers in (3, 6):
        for members in range(10):
            put(store, "a_long_name" * 9, 0.2 + members / 20, tracers=tracers, options=f"members={members}")
    tables = tables_of(store)
    (figure,) = draw(painter, next(sweeps.find_sweeps(tables)) if painter is sweeps.uncertainty else tables[0])
    with theme():
        freeze_layout(figure)
        legend = figure.legends[0].get_window_extent()
        assert not any(legend.overlaps(axes.get_tightbbox()) for axes in figure.axes)
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.width


def test_a_swept_setting_includes_its_default_and_never_a_tuning_seed(tmp_path):
    store = Store(tmp_path)
    put(store, "enkbf", 0.2, settings={"dt": 0.01, "fix_interval": None})
    put(store, "enkbf", 0.4, setting="fix_interval=0.2")
    put(store, "enkbf", 0.9, setting="fix_interval=0.2", first_seed=1000)
    (figure,) = draw(sweeps.uncertainty, only_sweep(tables_of(store)))
    np.testing.assert_allclose(line_of(figure.axes[0], "enkbf").get_data(), [[0.01, 0.2], [0.2, 0.4]])
    np.testing.assert_allclose(line_of(figure.axes[1], "enkbf").get_ydata(), 0.9)


def test_the_error_over_time_is_the_root_mean_square_of_the_seeds(waves):
    (figure,) = draw(error_over_time, waves)
    error = np.sqrt((0.19**2 + 0.21**2) / 2)
    np.testing.assert_allclose(line_of(figure.axes[0], "exact").get_xydata(), [[3, error], [4, error]])
    np.testing.assert_allclose(line_of(figure.axes[1], "exact").get_ydata(), 0.1 / error)


@pytest.fixture(scope="module")
def turbulence(tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("turbulence"))
    put(store, "denkf", 0.25, kind="two layers", series={"rank_histogram": np.array([0.5, 0.2, 0.3])})
    put(store, "etkf", 0.5, kind="two layers", statuses=("diverged", "ok"))
    return tables_of(store)[0]


def test_an_ensemble_shows_its_ranks(turbulence):
    (figure,) = draw(calibration, turbulence)
    np.testing.assert_allclose(figure.axes[0].patches[0].get_data().values, [1.5, 0.6, 0.9])


def test_each_layer_shows_its_own_vorticity(turbulence):
    (figure,) = draw(vorticity_fields, turbulence)
    grid = np.reshape(figure.axes, (3, 3))
    stored = truth("two layers", 6)
    for layer in (0, 1):
        true, estimate = (axes.images[0].get_array() for axes in grid[layer, :2])
        z = stored["window_states"][-1].reshape(2, 4, 2)[layer]
        k_squared = (stored["basis_wavenumbers"][:4] ** 2).sum(1)
        assert np.mean(true**2) == pytest.approx(2 * np.sum(k_squared**2 * (z**2).sum(1)))  # Parseval
        np.testing.assert_allclose(estimate, 0.75 * true, atol=1e-12)
    assert "diverged" in words(grid[0, 2])


def test_an_error_spectrum_holds_the_kinetic_energy_of_each_ring(turbulence):
    (figure,) = draw(error_spectra, turbulence)
    stored = truth("two layers", 6)
    energies = Modes.of(stored).energies(stored["window_states"]).mean(0).reshape(2, 4)
    for axes, layer in zip(figure.axes, energies, strict=True):
        rings = np.array([layer[:3].sum(), layer[3]])
        np.testing.assert_allclose(axes.lines[0].get_ydata(), rings)
        np.testing.assert_allclose(line_of(axes, "denkf").get_ydata(), 0.25**2 * rings)
