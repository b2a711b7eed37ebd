"""`run_benchmark` and the command are two callers of one engine."""

import sys
from types import SimpleNamespace

import pandas as pd
import pytest
import torch

import lagtorch
from lagtorch.cli.main import main
from lagtorch.experiments import preflight
from lagtorch.experiments.stored.objects import digest
from lagtorch.results.store import Store

SHORT = {"tracers": 3, "seeds": 2, "duration": 5, "dt": 0.1}
OBSERVING = {
    "fix_interval": 0.2,
    "fix_error": 0.01,
    "fix_loss": 0.1,
    "lifetime": 3,
    "lead": 0.5,
    "training": "separate",
}
CELL = """
import lagtorch
LEVEL = {level}
def level(): return LEVEL
class Flat:
    knows = "modes"
    def init(self, context): return lagtorch.Estimate(context.zeros(context.basis.size) + level())
    def step(self, state, observation): return state
"""


def from_a_notebook(level):
    cell = {"__name__": "__main__"}
    exec(CELL.format(level=level), cell)
    return cell["Flat"]()


class Raises:
    knows = "modes"

    def init(self, context):
        raise ZeroDivisionError("no gain")

    def step(self, state, observation):
        return state


class Dense(Raises):
    def init(self, context):
        size = context.basis.size
        return lagtorch.Estimate(context.zeros(size), context.zeros(size, size))


def test_each_caller_finds_the_results_of_the_other(tmp_path, capsys):
    places = tmp_path / "places.csv"
    places.write_text("x,y\n1,1\n2,4\n5,3\n")
    settings = SHORT | OBSERVING | {"release": places, "results_dir": tmp_path}
    assumed = {"damping": 0.1, "tracer_noise": 0.3}
    words = [f"{key}={value}" for key, value in settings.items()]
    words += [f"assumed.{key}={value}" for key, value in assumed.items()]
    words += ["+experiment=gb", "figures=false", "filters=[exact,random]", "filters.random.subset=2"]

    filters = {"two": lagtorch.make_filter("random", subset=2)}
    stored = lagtorch.run_benchmark("gb", filters, assumed=assumed, **settings)
    assert main(words) == 0
    assert "2 already stored, 2 to compute" in capsys.readouterr().out
    exact = lagtorch.run_benchmark("gb", "exact", assumed=assumed, progress=True, **settings)
    assert "0 to compute" in capsys.readouterr().out
    assert {record.setting for record in Store(tmp_path).records()} == {
        "assumed.damping=0.1 assumed.tracer_noise=0.3 dt=0.1 duration=5 fix_error=0.01 fix_interval=0.2 fix_loss=0.1 "
        f"lead=0.5 lifetime=3 release={places} training=separate"
    }

    unstored = settings | {"results_dir": None}
    fresh = lagtorch.run_benchmark("gb", filters, assumed=assumed, **unstored)
    pd.testing.assert_frame_equal(fresh.drop(columns="seconds"), stored.drop(columns="seconds"))
    well_told = lagtorch.run_benchmark("gb", "exact", **unstored)
    assert list(well_told.truth) == list(exact.truth) and (well_told.rmse != exact.rmse).all()

    places.write_text("x,y\n1,1\n2,4\n5,5\n")
    assert set(lagtorch.run_benchmark("gb", "exact", assumed=assumed, **settings).truth).isdisjoint(exact.truth)


def test_a_built_in_experiments_own_options_and_assumptions_are_its_defaults(tmp_path):
    filters = {"tuned": "denkf", "plain": lagtorch.make_filter("denkf")}
    options = {"duration": 5, "dt": 0.01, "seeds": 1, "backend": "torch", "assumed": {"beta": 1.5}}
    lagtorch.run_benchmark("sparse", filters, results_dir=tmp_path, **options)
    tuned, plain = Store(tmp_path).records()
    assert (tuned.setting, tuned.options) == ("assumed.beta=1.5 dt=0.01 duration=5", "default")
    assert tuned.settings["filter"]["shear"] and "shear" in plain.options


def test_a_filter_from_a_notebook_is_reused_until_it_changes(tmp_path, capsys):
    def run(level):
        table = lagtorch.run_benchmark("gb", from_a_notebook(level), results_dir=tmp_path, progress=True, **SHORT)
        return table.rmse[0], "0 to compute" in capsys.readouterr().out

    first, _ = run(0)
    assert run(0) == (first, True)
    changed, is_reused = run(1)
    assert changed > first and not is_reused
    assert len(Store(tmp_path).records()) == 2


def test_a_made_filter_that_was_changed_does_not_pass_for_the_built_in_one(tmp_path):
    filter = lagtorch.make_filter("random")
    filter.subset = 1
    lagtorch.run_benchmark("gb", {"changed": filter}, results_dir=tmp_path, **SHORT)
    assert {record.filter for record in Store(tmp_path).records()} == {"changed"}


def test_a_flow_is_the_same_flow_after_it_has_been_used():
    flow = lagtorch.make_flow("gb", max_wavenumber=1)
    before = digest(flow)
    lagtorch.run_benchmark(flow, "exact", backend="torch", **SHORT)
    assert digest(flow) == before != digest(flow.replace(damping=2 * flow.damping))


def test_an_object_counts_by_its_weights():
    first, second = torch.nn.Linear(2, 2), torch.nn.Linear(2, 2)
    assert digest(first) != digest(second)
    second.load_state_dict(first.state_dict())
    assert digest(first) == digest(second)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_filter_that_raises_costs_no_finished_row(tmp_path, is_stored):
    folder = tmp_path if is_stored else None
    with pytest.warns(UserWarning, match="(?s)Raises failed.*no gain"):
        table = lagtorch.run_benchmark("gb", ["tracer_mean", Raises()], results_dir=folder, **SHORT)
    assert list(table.status) == ["ok", "ok", "failed", "failed"] and "no gain" in table.error[2]
    with pytest.raises(ZeroDivisionError):
        lagtorch.run_benchmark("gb", Raises(), results_dir=folder, **SHORT)


def test_a_notebook_shows_progress(monkeypatch):
    display = pytest.importorskip("IPython.display")
    shown = []
    output = SimpleNamespace(update=lambda content, raw: shown.append(content["text/plain"]))
    monkeypatch.setitem(sys.modules, "ipykernel", sys.modules.get("ipykernel"))
    monkeypatch.setattr("IPython.get_ipython", lambda: True)
    monkeypatch.setattr(display, "display", lambda *arguments, **options: output)
    lagtorch.run_benchmark("gb", "tracer_mean", **SHORT)
    assert any(text.endswith("░ 0%") for text in shown)
    assert "tracer_mean: rmse" in shown[-1] and "░" not in shown[-1]


@pytest.mark.parametrize(
    ("experiment", "filter", "settings", "cause"),
    [
        ("gb", "exact", {"tracer": 3}, "Did you mean tracers?"),
        ("gb", "exact", {"assumed": {"dampng": 1}}, "Did you mean damping?"),
        ("gb", "exact", {"assumed": {"duration": 9}}, "but not duration"),
        ("gb", "exact", {"tracers": 2_000_000_000}, "Lower tracers."),
        ("gb", "exact", {"duration": 1e11}, "Lower duration."),
        ("gb", "exact", {"dt": 1e-9}, "Raise dt or fix_interval."),
        ("gb", lagtorch.make_filter("enkbf", members=10**9), {}, "members or particles of EnKBF"),
        (lagtorch.make_flow("qg", max_wavenumber=14), Dense(), {}, "covariance of 1,680 x 1,680.*max_wavenumber"),
    ],
)
def test_a_refusal_names_the_setting_to_blame(experiment, filter, settings, cause):
    with pytest.raises(lagtorch.LagtorchError, match=cause):
        lagtorch.run_benchmark(experiment, filter, **settings)


def test_memory_follows_the_fixes_and_an_ensemble_needs_no_covariance(monkeypatch):
    monkeypatch.setattr("lagtorch.machine.available_memory", lambda device: 1e9)
    runtime = lagtorch.runtime.Runtime("cpu", threads=1)
    ensemble = {"denkf": lagtorch.make_filter("denkf")}
    problem = preflight.Problem.with_defaults(lagtorch.make_flow("qg"), 128)
    assert preflight.plan_batches(problem, ensemble, [0, 1], runtime) == [[0, 1]]
    problem = preflight.Problem(lagtorch.make_flow("regime2"), 1000, 400, 0.001, 0.25, fix_interval=0.2)
    assert preflight.plan_batches(problem, ensemble, [0, 1], runtime) == [[0, 1]]
