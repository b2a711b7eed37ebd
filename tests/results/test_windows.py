"""What Python's docs say of Windows, played by mocks. None of this has run on Windows itself."""

import errno
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from lagtorch.errors import LagtorchError
from lagtorch.experiments.stored.files import digest_of
from lagtorch.experiments.stored.user_code import Command
from lagtorch.kernels import jit
from lagtorch.results import atomic
from lagtorch.results.leaderboards import write_leaderboards
from tests.results.boards import read_csv, results, stored


def test_an_edit_is_noticed_though_ctime_is_the_time_of_creation(tmp_path, monkeypatch):
    stat = Path.stat

    def on_windows(path, **options):
        status = stat(path, **options)
        fields = {name: getattr(status, name) for name in dir(status) if name.startswith("st_")}
        return SimpleNamespace(**fields | {"st_ctime_ns": 0})

    def digest_after(text, time):
        path.write_text(text)
        os.utime(path, (time, time))
        return digest_of(path)

    monkeypatch.setattr(Path, "stat", on_windows)
    path = tmp_path / "gain.txt"
    digests = [digest_after("1", 100), digest_after("2", 200)]
    with Command("a later command", ()).running():
        digests.append(digest_after("3", 200))
    assert len(set(digests)) == 3


@pytest.fixture
def held_open(monkeypatch):
    """For each file, how many more times it cannot be replaced."""
    refusals = {}
    replace = Path.replace

    def on_windows(path, target):
        if refusals.get(target, 0):
            refusals[target] -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", on_windows)
    monkeypatch.setattr(atomic, "_LOCKS_OPEN_FILES", True)
    monkeypatch.setattr(atomic, "_PAUSES", (0, 0, 0))
    return refusals


def test_a_file_that_is_open_for_a_moment_is_waited_for(tmp_path, held_open):
    held_open[tmp_path / "a"] = 2
    atomic.write_atomically(tmp_path / "a", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a": b"new"}


def test_a_table_that_is_open_in_a_spreadsheet_loses_nothing(tmp_path, held_open, caplog):
    summary, seeds = write_leaderboards(stored(tmp_path, results("a", [0.3])))["regime2"]
    spare = summary.with_name("regime2.csv.new")
    held_open[summary] = 100
    store = stored(tmp_path, results("b", [0.4]))
    write_leaderboards(store)
    assert [len(read_csv(path)) for path in (summary, spare, seeds)] == [1, 2, 2]
    assert "open in another program" in caplog.text and spare.name in caplog.text

    held_open.clear()
    write_leaderboards(store)
    assert len(read_csv(summary)) == 2 and not spare.exists()


def test_a_record_that_cannot_be_replaced_is_an_error_and_stays_whole(tmp_path, held_open):
    (old,) = results("a", [0.3])
    store = stored(tmp_path, [old])
    held_open[store.path(old)] = 100
    with pytest.raises(PermissionError):
        store.put(*results("a", [0.4]))
    assert store.records() == [old]


def test_a_forbidden_folder_is_tried_once(tmp_path, monkeypatch):
    """There `tempfile` takes a refusal for a name that is in use, and tries two thousand million more."""
    forbidden = tmp_path / "lagtorch"
    forbidden.mkdir()
    tries = []

    def refusing(opener):
        def refuse(path, *arguments, **options):
            if Path(path).is_relative_to(forbidden):
                tries.append(path)
                raise PermissionError(errno.EACCES, "Access is denied")
            return opener(path, *arguments, **options)

        return refuse

    monkeypatch.setattr(os, "open", refusing(os.open))
    monkeypatch.setattr(Path, "open", refusing(Path.open))
    monkeypatch.setattr("tempfile._get_candidate_names", lambda: pytest.fail("tempfile would not give up"))
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    with pytest.raises(LagtorchError, match="Access is denied"):
        atomic.require_writable(forbidden, "results_dir")
    assert jit._cache_root.__wrapped__() != forbidden
    assert len(tries) == 2
