"""The command keeps Hydra's rules."""

import ast
import math
from pathlib import Path

import pytest
import yaml

import lagtorch
from lagtorch.config.composer import CONF_DIR
from lagtorch.machine import package_version


def test_hydras_private_modules_are_imported_in_one_place():
    package = Path(lagtorch.__file__).parent
    users = [path for path in package.rglob("*.py") if "hydra._internal" in path.read_text(encoding="utf-8")]
    assert users == [package / "config" / "private.py"]
    imports = [node for node in ast.walk(ast.parse(users[0].read_text())) if isinstance(node, ast.ImportFrom)]
    private = {alias.name for node in imports if "_internal" in node.module for alias in node.names}
    assert private == {"Callbacks", "ConfigLoaderImpl", "Hydra", "create_config_search_path"}


@pytest.mark.slow
def test_the_mode_makes_a_sweep_and_a_job_knows_its_number(project):
    sweep = ["hydra.mode=MULTIRUN", "filters=zero", "seeds=1", "seed=${hydra:job.num}"]
    project.run(*sweep, "tracers=3")
    project.run(*sweep, "tracers=3,4")  # the first job is stored, and the second keeps its number
    assert project.rows("tracers", "seed", name="tiny.seeds") == [("3", "0"), ("4", "1")]
    assert sorted(path.parent.name for path in project.results.glob("logs/*/*/lagtorch.log")) == ["0", "1"]


@pytest.mark.slow
def test_each_job_may_have_a_results_folder_of_its_own(project):
    ran = project.run("-m", "filters=zero", "seeds=1", "seed=0,0", "results_dir=runs/${hydra:job.num}")
    assert ran.code == 0
    assert sorted(path.parts[1] for path in Path().glob("runs/*/leaderboards/tiny.csv")) == ["0", "1"]


def test_an_experiments_own_launcher_is_not_dropped_in_silence(project):
    project.write("experiment/own.yaml", "# @package _global_\ndefaults: [tiny, override /hydra/launcher: joblib]\n")
    ran = project.run("-m", "+experiment=tiny,own")
    assert ran.code == 2 and "hydra.launcher" in ran.err


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("+experiment=reg", "+experiment=regime1 +experiment=regime2"),
        ("experiment=gb flow.dam", "flow.damping="),
        ("-m experiment=gb seed=1,2 fix_l", "fix_loss="),
        ("release=./nowhere", ""),
        ("--no-flag tr", ""),
    ],
)
def test_tab_completion(project, monkeypatch, typed, expected):
    monkeypatch.setattr("sys.argv", ["__main__.py"])
    monkeypatch.setenv("COMP_LINE", f"lagtorch {typed}")
    assert project.run_bare("-sc", "query=bash").out.strip() == expected
    assert project.run_bare("-sc", "install=bash").out.strip().endswith("hydra_bash_completion lagtorch")


@pytest.mark.slow
def test_a_search_goes_past_a_diverged_trial_and_stores_each(project):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = ["hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1"]
    ran = project.run(*search, "filters.nudge.gain=choice(1,2,1e200)", "seed=1000")
    assert ran.code == 0, ran.err
    errors = {}
    for (_, _, name, options, _), error in project.rmse().items():
        if name == "nudge":
            errors[options] = errors.get(options, 0) + error / 2
    assert len(errors) == 3 and errors["gain=1e+200"] == math.inf
    (found,) = project.results.glob("logs/*/optimization_results.yaml")
    assert yaml.safe_load(found.read_text())["best_value"] == pytest.approx(min(errors.values()))
    assert f"Lowest rmse: {min(errors.values()):.4g}, with filters.nudge.gain=" in ran.out


def test_a_search_keeps_its_study_in_a_database_or_says_what_that_needs(project):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = ["-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=1", "hydra.sweeper.storage=sqlite:///study.db"]
    ran = project.run(*search, "filters=nudge", "filters.nudge.gain=interval(0.0,2.0)", "seed=1000")
    if package_version("sqlalchemy").startswith("1."):
        assert ran.code == 0 and Path("study.db").exists(), ran.err
    else:
        assert ran.code == 2 and "sqlalchemy<2" in ran.err and "Traceback" not in ran.err


@pytest.mark.slow
def test_a_search_through_joblib_resumes(project):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.sampler.seed=0", "seed=1000"]
    search += [
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        "filters=nudge",
        "filters.nudge.gain=interval(0.0,2.0)",
    ]
    for expected in (0, 2):
        process = project.start(*search)
        output, _ = process.communicate()
        assert process.returncode == 0 and output.count(" 0 to compute") == expected, output
    assert len(project.table()) == 3


def test_the_catalogue_has_a_sentence_for_every_file(project):
    project.edit("filters/nudge.yaml", "nudge:\n", "# Pulls towards the tracers.\nnudge:\n")
    ran = project.run_bare("list", "--config-dir", str(project.folder))
    lines = [line.split(maxsplit=1) for line in ran.out.splitlines()]
    assert ["nudge", "Pulls towards the tracers."] in lines
    described = {line[0] for line in lines if len(line) == 2}
    assert {
        path.stem for group in ("experiment", "flow", "filters") for path in (CONF_DIR / group).iterdir()
    } <= described
    assert "Did you mean leaderboard?" in project.run_bare("leaderbord", "show").err
