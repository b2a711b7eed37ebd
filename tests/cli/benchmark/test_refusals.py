import errno
import shlex
import subprocess
import sys

import pytest

MISTAKES = {
    "+experiment=regme2": "Did you mean regime2?",
    "filters=[exatc,zero]": "no filter 'exatc'. Did you mean exact?",
    "filters=[]": "no filter to run",
    "filters=nudge,zero": "Add -m",
    "flow=ocean": "no flow 'ocean'",
    "tracer=3": "Did you mean tracers?",
    "+colour=red": "no setting 'colour'",
    "tracers": "key=value",
    "--tracers 3": "no flag --tracers",
    "tracers=0": "tracers must be a whole number",
    "tracers=[1": "Cannot read",
    "tracers=${nowhere}": "nowhere",
    "~seeds": "seeds cannot be removed",
    "seed=-1": "seed must be",
    "dt=-0.1": "dt must be positive",
    "dt=nan": "dt must be a finite number",
    "duration=2": "too short to score",
    "duration=1e13": "GB of memory",
    "fix_interval=0.15": "must be a multiple of dt",
    "assumed={dampng:1}": "Did you mean damping?",
    "assumed=3": "assumed holds named options",
    "device=tpu": "device must be",
    "dtype=half": "dtype must be",
    "backend=jax": "backend must be",
    "threads=0": "threads",
    "rerun=maybe": "rerun must be true or false",
    "figure_formats=[gif]": "png, pdf, svg",
    "filters.nudge.gian=2": "Did you mean filters.nudge.gain?",
    "nudge.gain=2": "Did you mean filters.nudge.gain?",
    "+filters.nudge.speed=2": "Its options are: gain, table",
    "+filters.enkbf.members=2": "which a job does not run",
    "filters=enkbf filters.enkbf.members=0": "members must be",
    "filters=lsm 'filters.lsm.model=no such, [file].json'": "no such, [file].json",
    "+experiment=regime2 filters=exact": "exact does not apply",
    "filters=wrongshape": "mean must be a tensor of shape",
    "filters=nostep": "lacks the method step",
    "filters=badconstructor": "KeyError: 'weights' (odd.py, line",
    "-m filters=nudge,zero filters.nudge.gain=1,2": '"filters=[nudge,...]"',
    "-m duration=6,2": "duration=2 is too short",
    "-m tracers=range(3,3)": "no job",
    "-m hydra/launcher=jobib": "Did you mean joblib?",
    "-m hydra/launcher=joblib hydra.launcher.n_jobs=0": "n_jobs",
}
BAD_FILES = [
    ("filters/nudge.yaml", "nudge:\n  gain: [1\n", "nudge.yaml, line"),
    ("filters/nudge.yaml", "_target_: nudge.Nudge\n", "one top key"),
    ("filters/nudge.yaml", "nudge:\n  gain: 1\n", "needs a `_target_`"),
    ("filters/nudge.yaml", "nudge:\n  _target_: nowhere.Nudge\n", "cannot load nowhere.Nudge"),
    ("nudge.py", "class Nudge\n", "nudge.py, line 1"),
    ("nudge.py", "\nundefined\n", "NameError: name 'undefined' is not defined (nudge.py, line 2)"),
    ("flow/gb.yaml", "_target_: decay.Decay\n", "name of a built-in flow"),
    ("experiment/tiny.yaml", "tracers: 3\n", "# @package _global_"),
    ("experiment/tiny.yaml", "# @package _global_\ntracers: 3\n", "names no flow"),
    ("experiment/tiny.yaml", "# @package _global_\ndefaults:\n  - override /filters: [nugde]\n", "Did you mean nudge?"),
]


def assert_refused(project, ran, cause):
    assert (ran.code, ran.out) == (2, "")
    assert cause in ran.err and len(ran.err.splitlines()) <= 2
    assert not project.results.is_dir()


@pytest.mark.parametrize("arguments", MISTAKES)
def test_a_mistake_is_refused_with_its_cause(project, arguments):
    assert_refused(project, project.run(*shlex.split(arguments)), MISTAKES[arguments])


@pytest.mark.parametrize(("name", "text", "cause"), BAD_FILES, ids=[cause for *_, cause in BAD_FILES])
def test_a_mistake_in_a_users_file_is_refused_with_its_cause(project, name, text, cause):
    project.write(name, text)
    assert_refused(project, project.run(), cause)


def test_cuda_is_refused_where_there_is_none(project, monkeypatch):
    monkeypatch.setattr("lagtorch.runtime.gpus", list)
    assert_refused(project, project.run("device=cuda"), "Use device=cpu")


def test_a_results_folder_that_cannot_be_written_is_refused(project):
    project.results.write_text("precious")
    assert_refused(project, project.run(), f"Cannot write to {project.results.name}")
    assert project.results.read_text() == "precious"


def test_a_full_disk_is_no_mistake_of_the_users(project, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    for ran in (project.run(), project.run_bare("export", "flow=decay", "out=twin", "-cd", str(project.folder))):
        assert ran.code == 1 and "make room" in ran.err


def test_settings_need_an_experiment_and_a_folder_that_exists(project):
    assert_refused(project, project.run_bare("tracers=3"), "+experiment=regime2")
    assert_refused(project, project.run_bare("--config-dir", "nowhere", "+experiment=gb"), "no folder nowhere")


def test_slurm_is_refused_where_there_is_none(project, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    monkeypatch.setenv("PATH", "")
    assert_refused(project, project.run("hydra/launcher=submitit_slurm"), "no sbatch")


def test_a_plain_mistake_is_refused_before_any_heavy_import(project):
    command = [sys.executable, "-X", "importtime", "-m", "lagtorch", "+experiment=regime2", "tracers=0"]
    ran = subprocess.run(command, capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert ran.returncode == 2 and "Traceback" not in ran.stderr
    assert "hydra" in imported and not imported & {"torch", "numba", "pandas", "matplotlib"}
