"""The `code` fingerprint: a digest of the versions and of the user's sources that a result depends on.

A user's imports are followed without running them. Each of the user's modules counts by its text, less comments,
docstrings and empty lines. What it imports from lagtorch counts by the versions in lagtorch/versions.py.
"""

import ast
import hashlib
import importlib.util
import io
import json
import sys
import tokenize
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from lagtorch import catalog
from lagtorch.errors import LagtorchError
from lagtorch.lazy import imported_names
from lagtorch.old_names import current_name
from lagtorch.versions import raised_score_versions, raised_versions

_PACKAGE_SOURCE = (Path(__file__).parents[1] / "__init__.py").read_bytes()
# These are not followed even when they are built from a checkout, or named by a `_target_`.
_LIBRARIES = {"torch", "numpy", "scipy", "numba", "pandas", "hydra", *sys.stdlib_module_names}
_INSTALLED = {"site-packages", "dist-packages"}
_IMPORTERS = ("import_module", "__import__")
_MAKERS = {"make_filter": catalog.filter_settings, "make_flow": catalog.flow_settings}


class Module(NamedTuple):
    """What matters in a source file.

    Attributes:
        digest: Of its text, less comments, docstrings and empty lines.
        imports: Dotted names, relative ones with their leading dots. A name's tail may be an attribute.
    """

    digest: str
    imports: frozenset[str] = frozenset()


class _Found(NamedTuple):
    """The file of each of the user's modules, and the dotted names of all that they use of lagtorch."""

    modules: dict[str, Path]
    built_in: set[str]


class Sources:
    """Holds the user's source files as they were when first asked for.

    Args:
        folders: The user's folders, which are searched before `sys.path`.

    Attributes:
        text: Gives the content of the file at a path.
    """

    def __init__(self, folders: Sequence[str] = ()) -> None:
        self._folders = list(folders)
        self.text = cache(Path.read_bytes)
        self._follow = cache(self._follow_imports)
        self._file = cache(self._find_file)
        self._top = cache(self._find_top)

    def exists(self, target: str) -> bool:
        """Tell whether the module of a `_target_` is at hand."""
        return target.partition(".")[0] in {"lagtorch", *_LIBRARIES} or any(self._files(target))

    def fingerprint(self, targets: Iterable[str]) -> str:
        """Digest the code behind these `_target_` names, with the versions of the simulation and the scores."""
        modules, built_in = self._follow(frozenset(targets))
        sources = {name: parse_module(self.text(path)).digest for name, path in modules.items()}
        content = json.dumps([raised_versions(built_in), raised_score_versions(), sources], sort_keys=True)
        # The letter keeps a spreadsheet from taking it for a number.
        return "c" + hashlib.sha256(content.encode()).hexdigest()[:12]

    def modules(self, targets: Sequence[str]) -> dict[str, Path]:
        """Find the file of each of the user's modules that `targets` import, directly or not."""
        return self._follow(frozenset(targets)).modules

    def _follow_imports(self, targets: frozenset[str]) -> _Found:
        own = {target.partition(".")[0] for target in targets}
        found = _Found({}, set())
        pending = set(targets)
        seen = set()
        while pending:
            dotted = pending.pop()
            seen.add(dotted)
            top = dotted.partition(".")[0]
            if top == "lagtorch":
                found.built_in.update(_definitions(dotted))
            elif top not in _LIBRARIES and (top in own or not self._is_installed(top)):
                for name, path in self._files(dotted):
                    found.modules[name] = path
                    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
                    pending |= {_absolute(entry, package) for entry in parse_module(self.text(path)).imports} - seen
        return found

    def _is_installed(self, top: str) -> bool:
        return any(_INSTALLED & set(stem.parts) for stem in self._top(top))

    def _files(self, dotted: str) -> Iterator[tuple[str, Path]]:
        """Yield the modules that importing `dotted` runs, outermost first."""
        for name in accumulate(dotted.split("."), "{}.{}".format):
            if path := self._file(name):
                yield name, path
                if path.name != "__init__.py":  # what follows is an attribute
                    return

    def _find_file(self, module: str) -> Path | None:
        top, *below = module.split(".")
        stems = [stem.joinpath(*below) for stem in self._top(top)]
        candidates = (file for stem in stems for file in (stem / "__init__.py", Path(f"{stem}.py")))
        return next(filter(Path.is_file, candidates), None)

    def _find_top(self, name: str) -> list[Path]:
        """Find a top-level module, without `.py`. A package without `__init__.py` may be in several places."""
        spec = None
        if name.isidentifier():
            with suppress(ValueError):  # a module that was made in memory has no spec
                # The second way finds an editable install.
                spec = PathFinder.find_spec(name, [*self._folders, *sys.path]) or importlib.util.find_spec(name)
        if spec and spec.submodule_search_locations:
            return [Path(folder) for folder in spec.submodule_search_locations]
        return [Path(spec.origin).with_suffix("")] if spec and spec.has_location and spec.origin else []


def _definitions(dotted: str) -> list[str]:
    """Say where a name in lagtorch is defined today, be it an old name, `lagtorch.Name` or a `*`."""
    wanted = dotted.split(".")[1:2]
    exported = [origin for name, origin in imported_names(_PACKAGE_SOURCE).items() if wanted in ([name], ["*"])]
    return exported or [current_name(dotted.removesuffix(".*"))]


def _absolute(name: str, package: str) -> str:
    try:
        return importlib.util.resolve_name(name, package)
    except ImportError:
        return ""


@cache
def parse_module(text: bytes) -> Module:
    """Read a source file without running it."""
    try:
        tree = ast.parse(text)
        code = _without_remarks(importlib.util.decode_source(text), tree)
    except (SyntaxError, ValueError, tokenize.TokenError):  # importing it will say what is wrong
        return Module(hashlib.sha256(text).hexdigest())
    nodes = list(_nodes_that_run(tree))
    imports = {name for node in nodes for name in _imported(node)}
    imports.update(_imported_in_expressions(nodes))
    return Module(hashlib.sha256(code.encode()).hexdigest(), frozenset(imports))


def _without_remarks(source: str, tree: ast.AST) -> str:
    """Cut comments, docstrings and empty lines from a module's text. What remains is the same in any Python."""
    lines = dict(enumerate(source.split("\n"), 1))
    inside_strings: set[int] = set()
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        if token.type == tokenize.COMMENT:
            number, column = token.start
            lines[number] = lines[number][:column].rstrip()
        inside_strings.update(range(token.start[0] + 1, token.end[0] + 1))
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            last = node.end_lineno or node.lineno
            beside = lines[node.lineno].encode()[: node.col_offset] + lines[last].encode()[node.end_col_offset :]
            if not beside.strip():
                for number in range(node.lineno, last + 1):
                    del lines[number]
    return "\n".join(line for number, line in lines.items() if line.strip() or number in inside_strings)


def _nodes_that_run(node: ast.AST) -> Iterator[ast.AST]:
    """Yield all of a syntax tree but what is there for type checkers alone."""
    yield node
    children: Iterable[ast.AST] = ast.iter_child_nodes(node)
    if isinstance(node, ast.If) and ast.unparse(node.test) in ("TYPE_CHECKING", "typing.TYPE_CHECKING"):
        children = node.orelse
    for child in children:
        yield from _nodes_that_run(child)


def _imported(statement: ast.AST) -> list[str]:
    if isinstance(statement, ast.Import):
        return [alias.name for alias in statement.names]
    if isinstance(statement, ast.ImportFrom):
        prefix = "." * statement.level + (f"{statement.module}." if statement.module else "")
        return [prefix + alias.name for alias in statement.names]
    return []


def _imported_in_expressions(nodes: list[ast.AST]) -> Iterator[str]:
    """Yield what is imported by `import_module("name")`, by `make_filter("name")` and by `lagtorch.Name`."""
    aliases = [alias for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    lazy = {"lagtorch", *(alias.asname for alias in aliases if alias.name == "lagtorch")}
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name(id=name), attr=attribute) if name in lazy:
                yield f"lagtorch.{attribute}"
            case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called), args=[ast.Constant(str(name)), *_]):
                if called in _IMPORTERS:
                    yield name
                elif called in _MAKERS:
                    with suppress(LagtorchError):
                        yield _MAKERS[called](name)["_target_"]
