import inspect
import re
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

import lagtorch
from lagtorch.cli.main import main
from lagtorch.config.composer import CONF_DIR
from lagtorch.config.settings import FigureSettings, RunSettings, ScenarioSettings

DECLARED = RunSettings.declared() | FigureSettings.declared()


def test_the_main_file_has_a_line_with_the_default_of_each_setting():
    written = yaml.safe_load((CONF_DIR / "config.yaml").read_text())
    assert written.keys() - {"defaults", "hydra"} == DECLARED.keys()
    for name, setting in DECLARED.items():
        value = written[name]
        if setting.from_flow:
            assert name in lagtorch.Flow.protocol._fields
            value = yaml.safe_load(re.fullmatch(rf"\${{oc.select:flow.{name},(.*)}}", value)[1])
        assert value == (list(setting.default) if isinstance(setting.default, tuple) else setting.default), name


def test_the_manual_names_each_setting():
    page = (Path(__file__).parents[2] / "docs" / "running.md").read_text(encoding="utf-8")
    keys = " ".join(re.findall(r"^\| (.*?) \|", page, re.MULTILINE))
    assert DECLARED.keys() <= set(re.findall(r"`(\w+)", keys))


@pytest.mark.parametrize(("command", "names"), [([], DECLARED), (["export"], ScenarioSettings.declared())])
def test_a_command_explains_each_of_its_settings(capsys, command, names):
    assert main([*command, "--help"]) == 0
    shown = capsys.readouterr().out
    assert all(DECLARED[name].help in shown for name in names)


@pytest.mark.parametrize(
    ("function", "released"),
    [
        ("simulate", "duration dt tracer_noise fix_interval fix_error fix_loss lifetime release"),
        ("run_benchmark", "tracers seed seeds duration release assumed lead training device dtype backend threads"),
        ("run_filter", "device dtype backend threads"),
    ],
)
def test_a_function_shows_its_settings_in_its_signature_and_its_help(function, released):
    function = getattr(lagtorch, function)
    for name in released.split():
        assert inspect.signature(function).parameters[name].kind == inspect.Parameter.KEYWORD_ONLY
        assert f"\n    {name}: {DECLARED[name].help}\n" in inspect.getdoc(function)


def test_a_twin_tells_its_settings():
    settings = {"duration": 6, "dt": 0.02, "fix_interval": 0.1, "fix_loss": 0.1, "lifetime": 3, "release": "line"}
    problem = lagtorch.simulate("gb", 3, **settings).problem
    assert {name: getattr(problem, name) for name in settings} == settings
    assert (problem.tracers, problem.tracer_noise) == (3, problem.flow.protocol.tracer_noise)
    assert (problem.scenario.steps, problem.scenario.stride, problem.scenario.release.pattern) == (300, 5, "line")
    assert replace(problem, duration=8).steps == 400


def test_simulate_takes_no_setting_of_the_filters():
    with pytest.raises(lagtorch.LagtorchError, match="no keyword 'lead'"):
        lagtorch.simulate("gb", lead=1)
