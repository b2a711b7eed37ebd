from collections import defaultdict

import pytest

from lagtorch.config.composer import Composer
from tests.cli.benchmark.project import Project

_COMPOSITIONS = defaultdict(dict)


@pytest.fixture
def project(tmp_path, capsys, monkeypatch):
    """For speed, plug-ins run in this process, and commands on equal YAML files share what they have composed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lagtorch.cli.worker.IS_POSSIBLE", False)
    project = Project(tmp_path, capsys)
    initialise = Composer.__init__

    def sharing(composer, config_dir=None):
        initialise(composer, config_dir)
        files = sorted(project.folder.rglob("*.yaml")) if config_dir else []
        composer._compositions = _COMPOSITIONS[tuple((file.name, file.read_bytes()) for file in files)]

    monkeypatch.setattr(Composer, "__init__", sharing)
    yield project
    project.end_processes()
