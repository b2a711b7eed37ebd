import pytest

from tests.cli.benchmark.project import Project


@pytest.fixture
def project(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lagtorch.cli.worker.IS_POSSIBLE", False)  # each worker would import torch again
    project = Project(tmp_path, capsys)
    yield project
    project.end_processes()
