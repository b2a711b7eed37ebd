import re
import shlex
import subprocess
import sys
import tomllib
from itertools import takewhile
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
import yaml

import lagtorch
from lagtorch import catalog
from lagtorch.cli.main import main

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.ipynb"
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), TUTORIAL, ROOT / "leaderboards" / "README.md"]


def read(page):
    path = ROOT / page
    if path.suffix == ".ipynb":
        return "\n\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "markdown")
    return path.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL)


README_COMMANDS = [
    commands for block in blocks("README.md", "sh") if (commands := re.findall(r"^lagtorch .*", block, re.MULTILINE))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_api_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("docs/api.md", "python")), names)
    assert names["velocity"].shape == (1, 2, 2, 2)
    assert (names["table"].status == "ok").all()


def test_the_page_on_sparse_fixes_runs():
    names = {}
    exec("\n".join(blocks("docs/observing.md", "python")), names)
    assert names["tracks"].sparse


def test_the_api_reference_lists_every_public_name_once_with_the_start_of_its_docstring():
    listed = re.findall(r"^- `(\w+)`: (.+)\.$", read("docs/api-reference.md"), re.MULTILINE)
    assert sorted(name for name, _ in listed) == sorted(lagtorch.__all__)
    for name, line in listed:
        assert re.match(re.escape(line) + "[.,:]", getattr(lagtorch, name).__doc__), name


def test_the_catalogue_gives_the_sentence_of_every_filter_and_flow():
    entry = r"^### `(\w+)`\n\n(.+)\n\nUse it "
    filters_and_flows, _ = read("docs/catalogue.md").split("## Challenges")
    listed = dict(re.findall(entry, filters_and_flows, re.MULTILINE))
    groups = ("filters", "flow")
    assert listed == {name: catalog.describe(group, name) for group in groups for name in catalog.names(group)}


def test_the_filter_of_the_readme_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("README.md", "python")[0].replace("mine, results_dir", "mine, seeds=1, results_dir"), names)
    assert (names["scores"].status == "ok").all()
    assert "HalfGain" in capsys.readouterr().out


def test_the_citation_has_the_package_version():
    assert (
        yaml.safe_load(read("CITATION.cff"))["version"] == tomllib.loads(read("pyproject.toml"))["project"]["version"]
    )


def test_the_first_part_of_the_tutorial_runs_on_a_short_record(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: plt.close("all"))
    cells = takewhile(lambda cell: not cell.source.startswith("# Part two"), nbformat.read(TUTORIAL, 4).cells)
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    code = code.replace("duration = 100", "duration = 6").replace('"seeds": 4', '"seeds": 2')
    code = re.sub(r"shares = \[.*", "shares = [0.5]", code)
    code = re.sub(r"%run -m lagtorch (.*)", r"main('\1'.split())", code)
    names = {"main": main}
    exec(code, names)
    assert (names["trials"].status == "ok").all()
    assert re.search(r"^mine .* paired 2 ", capsys.readouterr().out, re.MULTILINE)


@pytest.mark.slow
def test_the_tutorial_runs_as_a_notebook_and_finds_what_its_text_says(tmp_path):
    executed = tmp_path / "tutorial.ipynb"
    subprocess.run([sys.executable, ROOT / "docs" / "site" / "run_tutorial.py", executed], check=True)
    outputs = [output for cell in nbformat.read(executed, 4).cells for output in cell.get("outputs", [])]
    printed = "".join(output.get("text", "") for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert re.search(r"best share: 0\.[4-7]", printed)
    assert printed.count("0 worse, 1 better") == 2  # the tuned filter, and the network


@pytest.mark.slow
@pytest.mark.parametrize("commands", README_COMMANDS, ids=lambda commands: commands[0].split()[1])
def test_the_commands_of_the_readme_run(tmp_path, commands):
    (tmp_path / "examples").symlink_to(ROOT / "examples")

    def run(command):
        subprocess.run([sys.executable, "-m", *shlex.split(command)], cwd=tmp_path, check=True)

    for command in commands:
        if "estimates=mine/" in command:  # the reader's own program would have written these
            run("lagtorch +experiment=few_tracers filters=tracer_mean save_estimates=true figures=false results_dir=a")
            (tmp_path / "a" / "estimates" / "few_tracers" / "tracer_mean").rename(tmp_path / "mine")
        run(command)
    assert list(tmp_path.glob("results/**/report.html"))


@pytest.mark.slow
@pytest.mark.parametrize("experiment", ["regime2", "gb"])
def test_a_fresh_run_is_no_worse_than_the_published_tables(tmp_path, experiment):
    subprocess.run([sys.executable, "-m", "lagtorch", f"+experiment={experiment}"], cwd=tmp_path, check=True)
    compare = [sys.executable, "-m", "lagtorch.leaderboard", "compare", ROOT / "leaderboards", tmp_path / "results"]
    assert subprocess.run(compare).returncode == 0
