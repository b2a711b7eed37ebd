import pytest

from tests.cli.benchmark.project import Project


@pytest.fixture
def project(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    project = Project(tmp_path, capsys)
    yield project
    project.end_processes()
