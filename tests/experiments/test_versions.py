"""A change that moves a built-in's numbers must raise its version, or stored results would outlive it."""

import json
import pkgutil

import pytest

from lagtorch import versions
from lagtorch.results.scores import KINDS, family_and_part
from tests.experiments.recorded_scores import CASES, RECORDED, moved_scores, record, run, targets, unexplained_scores

RECORD_AGAIN = "run: python -m tests.experiments.recorded_scores"


@pytest.fixture(scope="module")
def recorded():
    return json.loads(RECORDED.read_text())


@pytest.mark.parametrize("name", CASES)
def test_scores_move_only_with_a_version(name, recorded):
    assert name in recorded, f"This case is new. Give it a version, and {RECORD_AGAIN}"
    now = run(CASES[name])
    moved = unexplained_scores(recorded[name], now)
    assert not moved, f"If that is meant, raise the version of what changed in lagtorch/versions.py, and {RECORD_AGAIN}"
    assert now["versions"] == recorded[name]["versions"], f"A version has changed, so {RECORD_AGAIN}"


def test_every_flow_filter_and_score_has_a_version_and_a_recorded_run(recorded):
    assert {target for case in CASES.values() for target in targets(case)} == versions.FLOWS_AND_FILTERS.keys()
    scores = {family_and_part(score)[0] for result in recorded.values() for score in result["scores"]}
    assert scores == versions.SCORES.keys() == KINDS.keys()


def test_each_entry_names_the_module_that_defines_it_and_has_a_name_of_its_own():
    found = [pkgutil.resolve_name(target) for target in versions.FLOWS_AND_FILTERS]
    assert [f"{entry.__module__}.{entry.__name__}" for entry in found] == list(versions.FLOWS_AND_FILTERS)
    assert len({entry.__name__ for entry in found}) == len(found)


@pytest.mark.parametrize(
    ("table", "key", "is_enough"),
    [
        (versions.FLOWS_AND_FILTERS, "lagtorch.filters.baselines.TracerMean", True),
        (versions.SCORES, "rmse", True),
        (versions.FLOWS_AND_FILTERS, "lagtorch.filters.baselines.Climatology", False),
        (versions.SCORES, "corr", False),
    ],
)
def test_a_moved_score_is_recorded_only_under_a_raised_version(tmp_path, monkeypatch, recorded, table, key, is_enough):
    path = tmp_path / "scores.json"
    then = recorded["tracer_mean"]
    before = json.dumps({"tracer_mean": then | {"scores": then["scores"] | {"rmse": then["scores"]["rmse"] * 1.001}}})
    path.write_text(before)
    monkeypatch.setitem(table, key, table[key] + 1)
    cases = {"tracer_mean": CASES["tracer_mean"]}
    if is_enough:
        record(path, cases)
        assert not moved_scores(then, json.loads(path.read_text())["tracer_mean"])
    else:
        with pytest.raises(SystemExit, match="tracer_mean: rmse moved"):
            record(path, cases)
        assert path.read_text() == before
