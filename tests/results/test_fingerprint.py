import hashlib
import shutil

import pytest

from lagtorch import catalog, versions
from lagtorch.results.fingerprint import Sources, parse_module

TARGET = "mine.Filter"
FILES = {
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
    return Sources([str(root / "user")]).fingerprint(targets or [TARGET])


def counts(root, name, *targets):
    before, path = fingerprint(root, *targets), root / name
    path.write_text(path.read_text() + "\nCHANGED = 1\n")
    return fingerprint(root, *targets) != before


def test_exactly_the_imported_files_count(tree):
    assert {name for name in FILES if counts(tree, name)} == {
        "user/mine.py",
        "user/late.py",
        "user/named.py",
        "user/tools/__init__.py",
        "user/tools/gain.py",
        "user/tools/deep.py",
        "user/tools/loop.py",
    }


@pytest.mark.parametrize(
    ("old", "new", "matters"),
    [
        ("# twice", "# doubled", False),
        ("Does little.", "Does\n    a lot.", False),
        ('"""A filter."""', "", False),
        ("        import late\n", "\n        # Not at the top.\n        import late\n\n", False),
        ("\n", "\r\n", False),
        ("x,  2", "x,  3", True),
        ('"""Does little."""', '"""Does little."""; gain = 2', True),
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
    sources = Sources([str(tree / "user")])
    before = sources.fingerprint([TARGET])
    assert counts(tree, "user/mine.py")
    assert sources.fingerprint([TARGET]) == before


@pytest.mark.parametrize("other", ['x = """a\n\nb"""', 'x = """a\n# b\nb"""', 'x = """a # b\nb"""'])
def test_what_looks_like_a_remark_counts_inside_a_string(other):
    assert parse_module(other.encode()).digest != parse_module(b'x = """a\nb"""').digest


def test_the_digest_is_that_of_the_text_and_so_the_same_in_any_python():
    source = b'"""Doc."""\n\nx = f"{1 + 1}"  # two\n'
    assert parse_module(source).digest == hashlib.sha256(b'x = f"{1 + 1}"').hexdigest()


def versions_that_count(monkeypatch, folder, *targets):
    before = Sources([str(folder)]).fingerprint(targets)
    counting = set()
    for target, version in versions.FLOWS_AND_FILTERS.items():
        with monkeypatch.context() as patch:
            patch.setitem(versions.FLOWS_AND_FILTERS, target, version + 1)
            if Sources([str(folder)]).fingerprint(targets) != before:
                counting.add(target.rpartition(".")[2])
    return counting


def test_a_built_in_result_depends_on_the_versions_of_its_flow_and_filter_and_on_no_file(monkeypatch, tmp_path):
    targets = [catalog.filter_settings("lsm")["_target_"], catalog.flow_settings("gb")["_target_"]]
    assert versions_that_count(monkeypatch, tmp_path, *targets) == {"LearnedLSM", "balanced_flow"}
    assert Sources().modules(targets) == {}


def test_every_result_depends_on_the_scores_and_the_simulation_but_not_on_new_entries(monkeypatch):
    seen = [Sources().fingerprint([])]
    monkeypatch.setitem(versions.SCORES, "new", 1)
    assert Sources().fingerprint([]) == seen[0]
    monkeypatch.setitem(versions.SCORES, "corr", versions.SCORES["corr"] + 1)
    seen.append(Sources().fingerprint([]))
    monkeypatch.setattr(versions, "SIMULATION", versions.SIMULATION + 1)
    assert Sources().fingerprint([]) not in seen and seen[0] != seen[1]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("from lagtorch import Basis, make_filter\ninner = make_filter('tracer_mean')", {"TracerMean"}),
        ("import lagtorch as lt\nclass Filter(lt.EnsembleFilter): ...", {"EnsembleFilter"}),
        ("from lagtorch.filters.ensemble.etkf import ETKF\nclass Filter(ETKF): ...", {"ETKF"}),
        ("from lagtorch.filters.ensemble import etkf\nclass Filter(etkf.ETKF): ...", {"ETKF"}),
        ("from lagtorch.filters.ensemble.etkf import *\nclass Filter(ETKF): ...", {"ETKF"}),
        ("from lagtorch.learning.lsm import LearnedLSM\nclass Filter(LearnedLSM): ...", {"LearnedLSM"}),
        ("from lagtorch import Estimate", set()),
    ],
)
def test_a_users_file_depends_on_the_versions_of_what_it_builds_on(monkeypatch, tmp_path, source, expected):
    (tmp_path / "mine.py").write_text(source)
    assert versions_that_count(monkeypatch, tmp_path, TARGET) == expected
