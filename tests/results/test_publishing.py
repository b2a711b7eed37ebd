import importlib

import pytest

from benchmarks.publish import publish, require_shared_truths
from lagtorch.errors import LagtorchError
from lagtorch.results.leaderboards import write_rows
from lagtorch.results.load import load_leaderboard
from tests.results.boards import PUBLISHED, rows


@pytest.fixture(scope="module")
def published():
    return load_leaderboard(PUBLISHED).rows


def test_a_new_row_replaces_its_namesake_whole_and_leaves_the_others(tmp_path):
    write_rows(rows("kept", [0.3, 0.5]) + rows("rerun", [0.6, 0.7, 0.8]), tmp_path / "old")
    write_rows(rows("rerun", [0.1, 0.2]) + rows("trial", [0.1], first_seed=1000), tmp_path / "new")
    publish(tmp_path / "new", tmp_path / "old")
    joined = {row.key.filter: row.values("rmse") for row in load_leaderboard(tmp_path / "old").rows}
    assert joined == {"kept": {0: 0.3, 1: 0.5}, "rerun": {0: 0.1, 1: 0.2}}


def test_a_row_on_another_truth_is_not_published(tmp_path):
    write_rows(rows("kept", [0.3]), tmp_path / "old")
    write_rows(rows("other", [0.1], truth="elsewhere"), tmp_path / "new")
    with pytest.raises(LagtorchError, match="different truths for seed 0"):
        publish(tmp_path / "new", tmp_path / "old")
    assert [row.key.filter for row in load_leaderboard(tmp_path / "old").rows] == ["kept"]


def test_the_published_rows_share_their_truths_and_have_todays_scores(published):
    require_shared_truths(published)
    assert [str(row.key) for row in published if row.outdated_scores] == []


def test_the_tables_of_the_pages_are_those_of_the_published_files(monkeypatch):
    monkeypatch.syspath_prepend(PUBLISHED.parent / "benchmarks")
    pages = importlib.import_module("pages")
    for page in pages.PAGES:
        text = page.read_text(encoding="utf-8")
        assert pages.REQUEST.sub(pages.answer, text) == text, f"Run benchmarks/pages.py for {page.name}."
