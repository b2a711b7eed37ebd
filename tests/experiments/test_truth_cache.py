import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lagtorch.experiments import truth_cache
from lagtorch.experiments.truth_cache import TruthCache


@pytest.fixture
def costly(monkeypatch):
    """Every record seems to take a minute."""
    monkeypatch.setattr(truth_cache, "working_clock", itertools.count(0, 60).__next__)


def counter():
    """Makes records that tell how many were made before them."""
    calls = itertools.count()
    return lambda: {"number": np.array(next(calls))}


def test_a_record_is_made_once_for_each_flow_and_name(tmp_path, costly):
    make = counter()
    asked = [("a", "x"), ("a", "y"), ("b", "x"), ("a", "x")]
    assert [TruthCache(tmp_path / "new", flow).fetch(name, make)["number"] for flow, name in asked] == [0, 1, 2, 0]


def test_a_cheap_record_is_not_kept(tmp_path):
    TruthCache(tmp_path, "a").fetch("x", counter())
    assert not list(tmp_path.glob("*.npz"))


@pytest.mark.parametrize("length", [0, 3, 100, -1])
def test_a_damaged_file_is_made_again(tmp_path, costly, length):
    cache = TruthCache(tmp_path, "a")
    make = counter()
    cache.fetch("x", make)
    (path,) = tmp_path.glob("*.npz")
    path.write_bytes(path.read_bytes()[:length])
    assert [cache.fetch("x", make)["number"] for _ in range(2)] == [1, 1]


def test_a_folder_that_cannot_be_made_does_not_stop_the_run(tmp_path, costly):
    (tmp_path / "file").touch()
    assert TruthCache(tmp_path / "file" / "cache", "a").fetch("x", counter())["number"] == 0


def test_a_second_job_waits_for_the_first_and_reads_its_record(tmp_path, costly):
    begun = threading.Event()
    is_awaited = threading.Event()

    def slow():
        begun.set()
        assert is_awaited.wait(30)
        return {"number": np.array(7)}

    with ThreadPoolExecutor(1) as pool:
        pool.submit(TruthCache(tmp_path, "a").fetch, "x", slow)
        assert begun.wait(30)
        assert TruthCache(tmp_path, "a").fetch("x", counter(), lambda _: is_awaited.set())["number"] == 7
