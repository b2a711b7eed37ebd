from types import SimpleNamespace

import pytest
import torch

from lagtorch import machine

GB = 2**30


@pytest.fixture
def limits(tmp_path, monkeypatch):
    """A machine with 64 GB free, on which this process holds 1 GB. The test writes its control groups."""
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    monkeypatch.setattr("psutil.Process.memory_info", lambda self: SimpleNamespace(rss=GB))
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "CPUS_PER_TASK"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    return write


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        ({"cgroup": "0::/\n", "memory.max": "max"}, 64),
        ({"cgroup": "0::/hidden/above\n", "memory.max": 4 * GB}, 3),
        (
            {
                "cgroup": "0::/job/step\n",
                "job/step/memory.max": "max",
                "job/memory.max": 8 * GB,
                "job/memory.stat": f"anon {3 * GB}\nfile {4 * GB}\n",
            },
            5,
        ),
        (
            {
                "cgroup": "5:cpu:/\n4:memory:/job/step\n",
                "memory/job/step/memory.limit_in_bytes": 2**63 - 4096,
                "memory/job/memory.limit_in_bytes": 6 * GB,
                "memory/job/memory.stat": f"total_rss {2 * GB}\n",
            },
            4,
        ),
    ],
)
def test_the_tightest_control_group_limits_the_memory(limits, files, expected):
    limits(files)
    assert machine.available_memory() == expected * GB


@pytest.mark.parametrize(
    ("job", "expected"),
    [({"MEM_PER_NODE": 8192}, 7), ({"MEM_PER_CPU": 1024, "CPUS_ON_NODE": 4}, 3), ({"MEM_PER_NODE": 0}, 64)],
)
def test_a_slurm_job_limits_the_memory(limits, monkeypatch, job, expected):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert machine.available_memory() == expected * GB


def test_a_gpu_has_what_is_free_and_what_torch_has_cached(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (2 * GB, 16 * GB))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 3 * GB)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: GB)
    assert machine.available_memory("cuda:0") == 4 * GB


@pytest.mark.parametrize(("threads", "jobs", "expected"), [("auto", 1, 8), ("auto", 3, 2), ("auto", 9, 1), (3, 4, 3)])
def test_jobs_divide_the_cores(monkeypatch, threads, jobs, expected):
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    assert machine.threads_for(threads, jobs) == expected
