import re
import subprocess
import sys
from pathlib import Path

import pytest

import lagtorch
from lagtorch import catalog

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "leaderboards" / "README.md"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_api_page_runs_and_names_the_whole_api(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    assert names["velocity"].shape == (1, 2, 2, 2)
    assert (names["table"].status == "ok").all()
    assert [name for name in lagtorch.__all__ if name not in text or not callable(getattr(lagtorch, name))] == []


def test_the_method_page_names_every_flow_and_filter():
    text = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    assert [name for name in catalog.names("flow") + catalog.names("filters") if f"`{name}`" not in text] == []


@pytest.mark.slow
@pytest.mark.parametrize("experiment", ["regime2", "gb"])
def test_a_fresh_run_is_no_worse_than_the_published_tables(tmp_path, experiment):
    subprocess.run([sys.executable, "-m", "lagtorch", f"+experiment={experiment}"], cwd=tmp_path, check=True)
    compare = [sys.executable, "-m", "lagtorch.leaderboard", "compare", ROOT / "leaderboards", tmp_path / "results"]
    assert subprocess.run(compare).returncode == 0
