import shutil
from pathlib import Path

import pytest

import lagtorch
from lagtorch import catalog
from lagtorch.results.fingerprint import Sources

TARGET = "mine.Filter"
FILES = {
    "lagtorch/__init__.py": "if TYPE_CHECKING:\n    from lagtorch.basis import Basis\n    import lagtorch.api\n",
    "lagtorch/api.py": "import lagtorch.filters.other\n",
    "lagtorch/basis.py": "",
    "lagtorch/lazy.py": "",
    "lagtorch/scores.py": "",
    "lagtorch/experiments/evaluate.py": "from lagtorch import scores\nfrom lagtorch.results import store\n",
    "lagtorch/experiments/twin.py": "",
    "lagtorch/filters/other.py": "",
    "lagtorch/results/store.py": "",
    "user/mine.py": '''"""A filter."""
import importlib
import numpy as np
from lagtorch import Basis
from tools.gain import gain
if TYPE_CHECKING:
    import hints

class Filter:
    """Does little."""
    def step(self, x):
        import late
        return gain(x,  2) + importlib.import_module("named").x  # twice
''',
    "user/late.py": "",
    "user/named.py": "",
    "user/hints.py": "",
    "user/unrelated.py": "",
    "user/tools/__init__.py": "",
    "user/tools/gain.py": "from . import deep\nfrom .loop import x\n",
    "user/tools/deep.py": "",
    "user/tools/loop.py": "import mine\n",
    "user/tools/unused.py": "",
}


@pytest.fixture
def tree(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


def fingerprint(root, *targets):
    return Sources([str(root / "user")], root / "lagtorch").fingerprint(targets or [TARGET])


def counts(root, name, *targets):
    before, path = fingerprint(root, *targets), root / name
    path.write_text(path.read_text() + "\nCHANGED = 1\n")
    return fingerprint(root, *targets) != before


def test_exactly_the_imported_files_count(tree):
    assert {name for name in FILES if counts(tree, name)} == {
        "lagtorch/basis.py",
        "lagtorch/scores.py",
        "lagtorch/experiments/evaluate.py",
        "lagtorch/experiments/twin.py",
        "user/mine.py",
        "user/late.py",
        "user/named.py",
        "user/tools/__init__.py",
        "user/tools/gain.py",
        "user/tools/deep.py",
        "user/tools/loop.py",
    }


def test_a_name_reached_through_the_package_counts(tree):
    (tree / "user/mine.py").write_text("import lagtorch as lt\nbasis = lt.Basis()\n")
    assert counts(tree, "lagtorch/basis.py")
    assert not counts(tree, "lagtorch/api.py")


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("# twice", "# doubled", False),
        ("Does little.", "Does\n    a lot.", False),
        ('"""A filter."""', "", False),
        ("gain(x,  2)", "gain(\n  x, (2),\n)", False),
        ("\n", "\r\n", False),
        ("x,  2", "x,  3", True),
        ("x,  2", "x,  2.0", True),
        ("class Filter:", "class Filter", True),
    ],
)
def test_only_what_runs_matters(tree, old, new, matters):
    before = fingerprint(tree)
    (tree / "user/mine.py").write_bytes(FILES["user/mine.py"].replace(old, new).encode())
    assert (fingerprint(tree) != before) == matters


def test_the_place_of_the_files_does_not_matter(tree, tmp_path_factory):
    assert fingerprint(shutil.copytree(tree, tmp_path_factory.mktemp("moved") / "copy")) == fingerprint(tree)


def test_sources_are_read_once(tree):
    sources = Sources([str(tree / "user")], tree / "lagtorch")
    before = sources.fingerprint([TARGET])
    assert counts(tree, "user/mine.py")
    assert sources.fingerprint([TARGET]) == before


def test_what_a_built_in_result_depends_on():
    targets = [catalog.filter_settings("enkbf")["_target_"], catalog.flow_settings("regime2")["_target_"]]
    modules = Sources().modules([*targets, "lagtorch.experiments.evaluate", "lagtorch.experiments.twin"])

    assert all(path.is_relative_to(Path(lagtorch.__file__).parent) for path in modules.values())
    assert {"flows", "filters", "kernels", "scores", "tracers"} <= {name.split(".")[1] for name in modules}
    assert not {"figures", "cli", "results", "fields", "api"} & {name.split(".")[1] for name in modules}
    for other in ("lsm", "particle", "diagonal", "tracer_mean"):
        assert catalog.filter_settings(other)["_target_"].rpartition(".")[0] not in modules


def test_a_users_file_depends_on_the_built_in_code_that_it_names(tmp_path):
    (tmp_path / "mine.py").write_text("from lagtorch import Basis, make_filter\ninner = make_filter('tracer_mean')\n")
    modules = Sources([str(tmp_path)]).modules([TARGET])
    assert {"lagtorch.flows.basis", "lagtorch.filters.baselines"} <= modules.keys()
    assert "lagtorch.filters.ensemble.enkbf" not in modules
