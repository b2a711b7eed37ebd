"""The `code` fingerprint: a digest of the source that a result depends on, and of no other.

Imports are followed without running them, through lagtorch and through the user's own modules. Each module counts by
its syntax tree without docstrings, so comments and formatting change nothing.
"""

import ast
import hashlib
import importlib.util
import sys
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

# Every score passes through these, whatever the filter and the flow.
BENCHMARK_MODULES = ("lagtorch.experiments.evaluate", "lagtorch.experiments.twin")

_PACKAGE = Path(__file__).resolve().parents[1]
_AFTER_SCORING = {"results", "tables", "figures", "cli"}
# These are not followed even when they are built from a checkout, or named by a `_target_`.
_LIBRARIES = {"torch", "numpy", "scipy", "numba", "pandas", "hydra", *sys.stdlib_module_names}
_INSTALLED = {"site-packages", "dist-packages"}
_IMPORTERS = ("import_module", "__import__")
_MAKERS = {"make_filter": catalog.filter_settings, "make_flow": catalog.flow_settings}


class Module(NamedTuple):
    """What matters in a source file.

    Attributes:
        digest: Of its syntax tree.
        imports: Dotted names, relative ones with their leading dots. A name's tail may be an attribute.
    """

    digest: str
    imports: frozenset[str] = frozenset()


class Sources:
    """Holds the source files as they were when first asked for.

    Args:
        folders: The user's folders, which are searched before `sys.path`.
        package: The folder of lagtorch itself.

    Attributes:
        text: Gives the content of the file at a path.
    """

    def __init__(self, folders: Sequence[str] = (), package: Path = _PACKAGE) -> None:
        self._folders = list(folders)
        self._package = package
        self.text = cache(Path.read_bytes)
        self._follow = cache(self._follow_imports)
        self._file = cache(self._find_file)
        self._top = cache(self._find_top)

    def exists(self, target: str) -> bool:
        """Tell whether the module of a `_target_` is at hand."""
        return target.partition(".")[0] in _LIBRARIES or any(self._files(target))

    def fingerprint(self, targets: Iterable[str]) -> str:
        """Digest the code behind these `_target_` names, together with that of the twin experiment and the scores."""
        modules = self.modules(list(targets)) | self.modules(BENCHMARK_MODULES)
        lines = [f"{name} {parse_module(self.text(modules[name])).digest}" for name in sorted(modules)]
        # The letter keeps a spreadsheet from taking it for a number.
        return "c" + hashlib.sha256("\n".join(lines).encode()).hexdigest()[:12]

    def modules(self, targets: Sequence[str]) -> dict[str, Path]:
        """Find the file of each module that `targets` import, directly or not, leaving out other libraries."""
        return self._follow(frozenset(targets))

    def _follow_imports(self, targets: frozenset[str]) -> dict[str, Path]:
        own = {"lagtorch", *(target.partition(".")[0] for target in targets)}
        found: dict[str, Path] = {}
        pending = set(targets)
        seen = set()
        while pending:
            dotted = pending.pop()
            seen.add(dotted)
            if not self._is_followed(dotted, own):
                continue
            for name, path in self._files(dotted):
                if name == "lagtorch":
                    pending |= self._lazy_exports(dotted) - seen
                elif name not in found:
                    found[name] = path
                    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
                    pending |= {_absolute(entry, package) for entry in parse_module(self.text(path)).imports} - seen
        return found

    def _is_followed(self, dotted: str, own: set[str]) -> bool:
        top, _, rest = dotted.partition(".")
        if top == "lagtorch":
            return rest.partition(".")[0] not in _AFTER_SCORING
        if top in _LIBRARIES:
            return False
        return top in own or not any(_INSTALLED & set(stem.parts) for stem in self._top(top))

    def _lazy_exports(self, dotted: str) -> set[str]:
        """Find where `lagtorch.Name` is defined. The package itself only forwards, so it is part of no result."""
        wanted = dotted.split(".")[1:2]
        exports = imported_names(self.text(self._package / "__init__.py"))
        return {origin for name, origin in exports.items() if wanted in ([name], ["*"])}

    def _files(self, dotted: str) -> Iterator[tuple[str, Path]]:
        """Yield the modules that importing `dotted` runs, outermost first."""
        for name in accumulate(current_name(dotted).split("."), "{}.{}".format):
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
        if name == "lagtorch":
            return [self._package]
        spec = None
        if name.isidentifier():
            with suppress(ValueError):  # a module that was made in memory has no spec
                # The second way finds an editable install.
                spec = PathFinder.find_spec(name, [*self._folders, *sys.path]) or importlib.util.find_spec(name)
        if spec and spec.submodule_search_locations:
            return [Path(folder) for folder in spec.submodule_search_locations]
        return [Path(spec.origin).with_suffix("")] if spec and spec.has_location and spec.origin else []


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
    except (SyntaxError, ValueError):  # importing it will say what is wrong
        return Module(hashlib.sha256(text).hexdigest())
    statements = list(_drop_what_never_runs(tree))
    imports = {name for statement in statements for name in _imported(statement)}
    if "lagtorch" in imports or any(name.encode() in text for name in (*_IMPORTERS, *_MAKERS)):
        imports.update(_imported_in_expressions(tree, statements))
    # Unlike ast.dump, the text is the same from one version of Python to the next.
    digest = hashlib.sha256(ast.unparse(tree).encode()).hexdigest()
    return Module(digest, frozenset(imports))


def _drop_what_never_runs(node: ast.AST) -> Iterator[ast.AST]:
    """Remove docstrings and imports for type checkers in place, and yield the statements that remain."""
    if isinstance(node, ast.If) and ast.unparse(node.test) in ("TYPE_CHECKING", "typing.TYPE_CHECKING"):
        node.body = []
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        block = getattr(node, field, [])
        block[:] = [statement for statement in block if not _is_inert(statement)]
        for statement in block:
            yield statement
            yield from _drop_what_never_runs(statement)


def _is_inert(statement: ast.AST) -> bool:
    is_constant = isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
    return is_constant or isinstance(statement, ast.Pass)


def _imported(statement: ast.AST) -> list[str]:
    if isinstance(statement, ast.Import):
        return [alias.name for alias in statement.names]
    if isinstance(statement, ast.ImportFrom):
        prefix = "." * statement.level + (f"{statement.module}." if statement.module else "")
        return [prefix + alias.name for alias in statement.names]
    return []


def _imported_in_expressions(tree: ast.AST, statements: list[ast.AST]) -> Iterator[str]:
    """Yield what is imported by `import_module("name")`, by `make_filter("name")` and by `lagtorch.Name`."""
    aliases = [alias for statement in statements if isinstance(statement, ast.Import) for alias in statement.names]
    lazy = {alias.asname or alias.name for alias in aliases if alias.name == "lagtorch"}
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=ast.Name(id=name), attr=attribute) if name in lazy:
                yield f"lagtorch.{attribute}"
            case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called), args=[ast.Constant(str(name)), *_]):
                if called in _IMPORTERS:
                    yield name
                elif called in _MAKERS:
                    with suppress(LagtorchError):
                        yield _MAKERS[called](name)["_target_"]
