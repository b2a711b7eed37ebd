import errno
import json
import math
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lagtorch.results.atomic import remove_abandoned, write_atomically
from lagtorch.results.store import Record, Store

FIXTURE = Path(__file__).parents[1] / "fixtures" / "store-v1"

RECORD = Record(
    experiment="gb",
    setting="default",
    tracers=12,
    filter="exact",
    options="default",
    seed=0,
    status="ok",
    truth="t0",
    code="c0",
    knows="equations",
    causal=True,
    scores={"rmse": 0.25},
    seconds=1.5,
    created="2026-01-01T00:00:00+00:00",
    settings={"dt": 0.002},
)
LATER = "2026-01-02T00:00:00+00:00"


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "résultats, [v2]")


def fill_disk(monkeypatch, after=0):
    """Let `after` more files be written."""
    room, fsync = iter(range(after)), os.fsync

    def limited(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", limited)


def test_a_result_comes_back_as_it_went_in(store):
    arrays = {"pit": np.linspace(0, 1, 5), "forcing": np.array([1 + 2j]), "labels": np.array(["u", "Re ψ"])}
    store.put(RECORD, arrays)
    store.put_truth("t0", {"times": np.arange(3.0)})

    again = Store(store.results_dir)
    assert again.records() == [RECORD]
    np.testing.assert_equal(again.arrays(RECORD), arrays)
    np.testing.assert_equal(again.truth_arrays(RECORD), {"times": np.arange(3.0)})
    assert again.truth_arrays(replace(RECORD, truth="other")) is None


def test_reading_creates_nothing(store):
    assert store.records() == []
    assert store.find(RECORD) is None
    assert not store.results_dir.exists()


def test_scores_that_are_not_finite_stay_valid_json(store):
    store.put(replace(RECORD, scores={"rmse": math.inf, "corr": math.nan}, seconds=math.nan))

    json.loads(store.path(RECORD).read_text(), parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))
    (record,) = store.records()
    assert record.scores["rmse"] == math.inf and math.isnan(record.scores["corr"]) and math.isnan(record.seconds)


def test_objects_are_never_pickled(store):
    with pytest.raises(ValueError, match="pickle"):
        store.put(RECORD, {"model": np.array([object()])})


@pytest.mark.parametrize("change", [{"code": "c1"}, {"settings": {"dt": 0.001}}])
def test_old_and_new_never_share_a_row(store, change):
    for seed in range(3):
        store.put(replace(RECORD, seed=seed))
    new = replace(RECORD, created=LATER, **change)
    assert store.find(new) is None

    store.put(new)
    assert store.records() == [new]


def test_a_retired_result_is_kept_and_can_come_back(store):
    other = replace(RECORD, filter="diagonal")
    store.put(RECORD)
    store.put(other)

    assert store.review(lambda record: record.filter != "exact") == [RECORD]
    assert store.review(lambda record: None) == []
    assert store.records() == [other]
    store.review(lambda record: True)
    assert store.records() == [other, RECORD]


def test_retired_results_can_be_read_as_of_a_date(store):
    first = replace(RECORD, code="c1", created="2026-01-01")
    second = replace(RECORD, code="c2", created="2026-03-01")
    store.put(first)
    store.path(first).with_name("outdated").touch()  # as release 0.1 marked a whole folder
    store.put(second)
    store.review(lambda record: False)
    assert (store.records(), store.retired(), store.retired(before="2026-02-01")) == ([], [second], [first])


def test_a_failure_is_shown_but_not_reused_and_replaces_no_result(store):
    failed = replace(RECORD, status="failed", scores={}, error="ZeroDivisionError")
    store.put(failed)
    assert store.records() == [failed] and store.find(RECORD) is None

    store.put(RECORD)
    store.put(failed)
    assert store.records() == [RECORD]


def test_computing_again_leaves_one_file_of_arrays(store):
    store.put(RECORD, {"pit": np.zeros(2)})
    store.put(RECORD, {"pit": np.ones(2)})
    assert len(list(store.folder.rglob("*.npz"))) == 1
    assert store.arrays(RECORD)["pit"].tolist() == [1, 1]


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "digit": lambda data: data.replace(b"0.25", b"0.15"),
    "other json": lambda data: b"[1, 2]",
    "binary": lambda data: bytes(range(256)),
    "newer format": lambda data: data.replace(b'"format_version": 3', b'"format_version": 4'),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_record_is_named_and_left_out(store, damage, caplog):
    other = replace(RECORD, seed=1)
    store.put(RECORD)
    store.put(other)
    path = store.path(RECORD)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))

    assert store.records() == [other]
    assert store.find(RECORD) is None
    assert caplog.text.count(str(path)) == 1


def test_no_flipped_byte_gives_other_arrays(store):
    store.put(RECORD, {"pit": np.arange(4.0)})
    (path,) = store.folder.rglob("*.npz")
    data = path.read_bytes()
    for index in range(len(data)):
        path.write_bytes(data[:index] + bytes([data[index] ^ 0x41]) + data[index + 1 :])
        assert store.find(RECORD) is None, index


def test_a_copied_record_is_not_counted_twice(store):
    store.put(RECORD)
    shutil.copy(store.path(RECORD), store.path(RECORD).with_name("seed0 (copy).json"))
    assert store.records() == [RECORD]


@pytest.mark.parametrize("room", [0, 1])
def test_a_full_disk_keeps_the_earlier_result(store, monkeypatch, room):
    store.put(RECORD, {"pit": np.zeros(2)})
    fill_disk(monkeypatch, after=room)
    with pytest.raises(OSError, match="No space left.*seed0"):
        store.put(replace(RECORD, scores={"rmse": 0.5}), {"pit": np.ones(2)})

    assert store.records() == [RECORD]
    assert store.arrays(RECORD)["pit"].tolist() == [0, 0]
    assert not list(store.folder.rglob("*.partial"))


WRITER = """
import itertools, sys, time
import numpy as np
from lagtorch.results.store import Record, Store
store = Store(sys.argv[1])
for count in itertools.count():
    record = Record("gb", "default", 1, "f", "default", count % 3, "ok", "t", "c", "modes", True, {"rmse": count}, 0.0)
    with store.lock():
        store.put(record, {"pit": np.full(50_000, count)})
    if count == 2:
        print(flush=True)
    time.sleep(0.001)  # the lock is not fair, so leave the other writer a gap
"""


def test_killing_writers_leaves_whole_results_and_no_lock(store, caplog):
    command = [sys.executable, "-c", WRITER, str(store.results_dir)]
    for delay in (0.0, 0.013, 0.05):
        writers = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(2)]
        for writer in writers:
            writer.stdout.readline()
        time.sleep(delay)
        for writer in writers:
            writer.kill()
            writer.communicate()

        with store.lock():
            assert [record.seed for record in store.records()] == [0, 1, 2]
            assert all(set(store.arrays(record)["pit"]) == {record.scores["rmse"]} for record in store.records())
    assert not caplog.text


def test_only_old_partial_files_are_removed(tmp_path):
    old, young = tmp_path / ".a.partial", tmp_path / ".b.partial"
    old.touch()
    young.touch()
    write_atomically(tmp_path / "table.csv", b"kept")
    for path in (old, tmp_path / "table.csv"):
        os.utime(path, (0, 0))

    remove_abandoned(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".b.partial", "table.csv"]


def test_version_1_still_opens(caplog):
    store = Store(FIXTURE)
    (record,) = store.records()
    assert (record.row, record.scores) == (RECORD.row, {"rmse": 0.25})
    assert store.arrays(record)["pit"].tolist() == [0.5, 0.5]
    assert store.truth_arrays(record)["times"].tolist() == [0.0, 0.1]
    assert not caplog.text
