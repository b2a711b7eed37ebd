"""Launchers, signals and commands that run at once: these need real processes."""

import os
import shutil
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil
import pytest

from lagtorch import machine
from lagtorch.cli.terminal.interrupt import insistent_interrupts
from tests.cli.benchmark.project import wait_until

pty = pytest.importorskip("pty", reason="needs POSIX signals and terminals")

SWEEP = ["-m", "tracers=3,4", "filters=[nudge,exact,raises]"]
JOBLIB = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]


def has_slurm():
    tools = all(map(shutil.which, ("sbatch", "sinfo")))
    with suppress(subprocess.TimeoutExpired):
        return tools and subprocess.run(["sinfo"], capture_output=True, timeout=5).returncode == 0
    return False


def is_running(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def assert_same_as_serial(project, *launcher):
    """Returns the records that the launcher made."""
    process = project.start(*SWEEP, *launcher)
    output, _ = process.communicate()
    assert process.returncode == 1 and "Traceback" not in output, output
    assert output.count("raises failed: ZeroDivisionError") == output.count("nudge: rmse") == 2
    records, scores, table = project.store.records(), project.rmse(), project.rows("tracers", "rank", "filter")

    project.results = project.results.with_name("serial")
    project.run(*SWEEP)
    assert len(scores) == 12 and scores == pytest.approx(project.rmse(), rel=1e-9)
    assert [(r.truth, r.code) for r in records] == [(r.truth, r.code) for r in project.store.records()]
    assert table == project.rows("tracers", "rank", "filter")
    return records


@pytest.mark.slow
def test_joblib_gives_the_serial_scores_and_shares_the_cores(project):
    records = assert_same_as_serial(project, *JOBLIB, "threads=auto")
    assert {record.provenance["threads"] for record in records} == {max(1, machine.available_cores() // 2)}


def test_slurm_gives_the_serial_scores(project):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    if not has_slurm():
        pytest.skip("needs Slurm")
    results = project.results
    slurm = ["hydra/launcher=submitit_slurm", "hydra.launcher.cpus_per_task=1", "threads=auto"]
    records = assert_same_as_serial(project, *slurm)

    (script,) = results.glob("logs/*/.submitit/*/*_submission.sh")
    assert all(f"#SBATCH --{flag}\n" in script.read_text() for flag in ("cpus-per-task=1", "mem=8GB", "time=240"))
    assert {record.provenance["threads"] for record in records} == {1}


@pytest.mark.slow
def test_a_killed_joblib_worker_does_not_cost_the_sweep(project):
    project.write("hold")
    process = project.start("-m", "tracers=3,4", "filters=[nudge,waits]", *JOBLIB)
    psutil.Process(project.waiting(2)[0]).parent().kill()
    (project.folder / "hold").unlink()
    output, _ = process.communicate()
    assert process.returncode == 0, output
    assert project.rows("seeds", "diverged") == [("2", "0")] * 4


@pytest.mark.slow
def test_a_killed_sweep_leaves_no_worker_and_resumes(project):
    sweep = ["-m", "tracers=3,4,5", "filters=[nudge,waits]"]
    project.write("hold")
    process = project.start(*sweep, *JOBLIB)
    workers = project.waiting(2)
    process.kill()
    wait_until(lambda: not any(map(is_running, workers)))
    process.communicate()
    finished = project.store.records()
    assert [(record.tracers, record.filter) for record in finished] == [(4, "nudge")] * 2 + [(5, "nudge")] * 2

    (project.folder / "hold").unlink()
    ran = project.run(*sweep)
    assert (ran.code, ran.err) == (0, "") and "4 already stored, 8 to compute" in ran.out
    assert all(record in project.store.records() for record in finished)
    assert project.rows("seeds") == [("2",)] * 6


@pytest.mark.slow
def test_two_sweeps_into_one_folder_keep_all_rows(project):
    project.write("hold")
    sweeps = [project.start("-m", f"tracers=3,{own}", "filters=[waits,nudge]") for own in (4, 5)]
    project.waiting(2)
    (project.folder / "hold").unlink()  # both now write the same results at the same moment
    outputs = [sweep.communicate()[0] for sweep in sweeps]

    assert [sweep.returncode for sweep in sweeps] == [0, 0], outputs
    assert project.rows("tracers", "seeds") == [(tracers, "2") for tracers in "334455"]
    assert "0 to compute" in project.run("-m", "tracers=3,4,5", "filters=[waits,nudge]").out


@pytest.mark.parametrize("launcher", [[], pytest.param(["-m", "tracers=3,4", *JOBLIB], marks=pytest.mark.slow)])
@pytest.mark.slow
def test_ctrl_c_on_a_terminal_keeps_what_finished(project, launcher):
    project.write("hold")
    ours, theirs = pty.openpty()
    process = project.start(
        "filters=[nudge,waits,zero]",
        *launcher,
        stdout=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a test run in the background ignores it
    )
    os.close(theirs)
    screen = bytearray()

    def watch():
        with suppress(OSError):
            while data := os.read(ours, 4096):
                screen.extend(data)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    workers = project.waiting(2 if launcher else 1)
    wait_until(lambda: b"50%" in screen)
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(timeout=120) == 130
    watcher.join()
    os.close(ours)

    text = screen.decode()
    assert "Stopped" in text and "Traceback" not in text and not any(map(is_running, workers))
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")  # the cursor is back
    assert set(project.rows("filter", "seeds")) == {("nudge", "2")}


def test_ctrl_c_does_not_wait_for_a_thread_that_is_stuck():
    release, before = threading.Event(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), insistent_interrupts(), ThreadPoolExecutor(1) as pool:
            stuck = pool.submit(release.wait, 120)
            signal.raise_signal(signal.SIGINT)
        assert not stuck.done()
        assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)
    finally:
        release.set()
        signal.signal(signal.SIGINT, before)
