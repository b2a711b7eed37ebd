"""The files that a result depends on: those that its settings name, and those that a user's code reads.

The first are known before a run, and are part of a result's identity. The second are found while it runs, through
Python's audit events, and are stored with the result. Compiled libraries open files without such an event, so a file
that the user's code spells out, or that lies in a folder that an option names, is taken to be read too.
"""

import ast
import hashlib
import importlib.util
import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FrameType

from lagtorch.config.composer import CONF_DIR
from lagtorch.config.overrides import expand_home, is_file
from lagtorch.config.settings import RECORDS_INDEX, SIMULATED
from lagtorch.config.targets import leaves
from lagtorch.results.fingerprint import parse_module

MISSING = "missing"

_ENGINE = str(Path(__file__).parents[1])
_PACKAGE = Path(__file__).resolve().parents[2]
_STANDARD_LIBRARY = Path(os.__file__).parent
_NO_INPUTS = (_PACKAGE, CONF_DIR, Path("/proc"), Path("/sys"), Path("/etc"))
_CACHES = re.compile(r"\.nb[ic]$|__pycache__|torchinductor|\.(egg|dist)-info")
_LONGEST_PATH = 250
_FILE_NAME = re.compile(r"[^\n*?{}]*\w\.[A-Za-z]\w{0,11}")


def is_library(file: str | Path) -> bool:
    """Tell whether a file belongs to Python or to an installed package."""
    path = Path(file)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(_STANDARD_LIBRARY)


def digest_of(path: str | Path) -> str:
    """Digest a file's content or a folder's list of names. A module counts without its comments."""
    try:
        status = Path(path).stat()
        return _digest(Path(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except (OSError, ValueError):
        return MISSING


@cache
def _digest(path: Path, size: int, modified: int, changed: int) -> str:
    """The size and the times tell when to read a file again. On Windows, `changed` is the time of its creation."""
    if path.is_dir():
        names = sorted(entry.name for entry in path.iterdir() if entry.name != "__pycache__")
        return hashlib.sha256(repr(names).encode()).hexdigest()[:12]
    if not path.is_file():  # reading a pipe would empty it
        return MISSING
    if path.suffix == ".py":
        return parse_module(path.read_bytes()).digest[:12]
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:12]


def forget_digests() -> None:
    """Read every file anew. On Windows, an edit that puts back the size and the time leaves no other trace."""
    _digest.cache_clear()


def named_files(settings: Mapping[str, object], folder: Path = Path()) -> dict[str, str]:
    """Digest each file that a result's settings name, by the setting's key. Paths are relative to `folder`."""
    paths = {key: folder / text for key, text in _texts(settings)}
    return {key: digest_of(path.absolute()) for key, path in paths.items() if is_file(str(path))}


def changed_files(digests: Mapping[str, str]) -> list[str]:
    """List the paths whose content is no longer that of their digest."""
    return [path for path, digest in digests.items() if digest_of(path) != digest]


def _texts(settings: Mapping[str, object]) -> Iterator[tuple[str, str]]:
    """Yield the settings that might be paths, with their dotted keys."""
    for key, value in leaves({key: settings.get(key) for key in ("flow", "filter", "assumed", "release")}):
        if isinstance(value, str) and value and not key.endswith("_target_"):
            yield key, expand_home(value)
    if settings.get("records") not in (None, SIMULATED):  # the index has a checksum of every record
        yield "records", str(Path(expand_home(str(settings["records"])), RECORDS_INDEX))


class Reads:
    """Notes which files each of the user's modules reads, from `start` until `stop`.

    A read belongs to a module, not to a run: weights that are loaded once, on import or into a cache, serve every run.
    """

    _current: "Reads | None" = None

    def __init__(self) -> None:
        self._by_module: dict[str, dict[str, str]] = defaultdict(dict)
        self._written: set[str] = set()
        self._named: set[str] = set()

    def start(self) -> None:
        """Begin to listen."""
        _install_hook()
        Reads._current = self

    def stop(self) -> None:
        """Stop listening. Python cannot remove an audit hook, so it stays and does nothing."""
        Reads._current = None

    def suspects(self, settings: Mapping[str, object], modules: Iterable[Path]) -> dict[str, str]:
        """Digest, before a run, the files that it might read without an audit event."""
        options = [Path(text).absolute() for _, text in _texts(settings)]
        self._named.update(str(path) for path in options if is_file(str(path)))
        paths = [path for module in modules for path in _spelt_out(module)]
        for folder in options:
            with suppress(OSError, ValueError):
                if folder.is_dir() and not Path.cwd().is_relative_to(folder.resolve()):
                    paths += [folder, *folder.rglob("*")]
        return {str(path): digest_of(path) for path in paths if "__pycache__" not in path.parts}

    def of(self, modules: Iterable[Path], suspects: Mapping[str, str]) -> dict[str, str]:
        """Give the digest of each file that a result depends on, beyond those that its settings name.

        Args:
            modules: The user's modules that the result's code consists of.
            suspects: What `suspects` gave before the run. Those that the code wrote to are its output.
        """
        outputs = {str(level) for path in self._written for level in (Path(path), *Path(path).parents)}
        found = {path: digest for path, digest in suspects.items() if path not in outputs}
        for module in ["", *map(str, modules)]:
            found |= self._by_module[module]
        return {path: found[path] for path in sorted(found) if path not in self._named}

    def _hear(self, path: str, is_written: bool, frame: FrameType | None) -> None:
        readers = list(_users_frames(frame))
        if not readers:  # as when this module opens a file to digest it
            return
        if is_written:
            self._written.add(path)
        elif path not in self._written:
            for reader in readers:
                self._by_module[reader].setdefault(path, digest_of(path))


@cache
def _install_hook() -> None:
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple) -> None:
    """The arguments of "open" are the path, the mode and the flags. The other two events have the path alone."""
    if event not in ("open", "os.listdir", "os.scandir") or Reads._current is None or isinstance(arguments[0], int):
        return
    frame = sys._getframe(1)
    if event != "open" and frame.f_code.co_filename.startswith("<frozen importlib"):
        return
    path = os.path.abspath(os.fsdecode(arguments[0] or "."))  # noqa: PTH100 (also removes "..")
    with suppress(ValueError):
        path = importlib.util.source_from_cache(path) if path.endswith(".pyc") else path
    if _may_be_input(path):
        is_written = event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_CREAT))
        Reads._current._hear(path, is_written, frame)


@cache
def _may_be_input(path: str) -> bool:
    return not (_CACHES.search(path) or is_library(path) or any(map(Path(path).is_relative_to, _NO_INPUTS)))


def _users_frames(frame: FrameType | None) -> Iterator[str]:
    """Yield the user's files on the stack, up to the engine that called them. An empty name stands for a notebook."""
    files: list[str] = []
    while frame is not None:
        file = frame.f_code.co_filename
        if file.startswith(_ENGINE):
            yield from files
            return
        if frame.f_globals.get("__name__") == "__main__":
            files.append("")
        elif not file.startswith("<") and _may_be_input(file):
            files.append(file)
        frame = frame.f_back
    yield from filter(None, files)  # a thread of the user's own


def _spelt_out(module: Path) -> Iterator[Path]:
    """Yield what each file name in a module's text might mean. A file that is missing now may appear later."""
    try:
        nodes = ast.walk(ast.parse(module.read_bytes()))
    except (SyntaxError, ValueError):  # it cannot be imported, and so reads nothing
        return
    constants = {node.value for node in nodes if isinstance(node, ast.Constant)}
    texts = [text for text in constants if isinstance(text, str) and 0 < len(text) < _LONGEST_PATH]
    names = [text for text in texts if _FILE_NAME.fullmatch(text)]
    for base in {module.parent, Path.cwd()}:
        folders = [base / text for text in texts if os.path.isdir(base / text)]  # noqa: PTH112 (never raises)
        yield from (folder / name for folder in {base, *folders} for name in names)
