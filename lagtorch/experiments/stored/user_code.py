"""Makes a user's modules importable, from the very text that their fingerprint was taken of.

Python would trust a .pyc file after an edit that kept the size within the same second, and a sweep imports a module
once though its file may change between jobs. Either would store old scores under a new fingerprint.
"""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from lagtorch.experiments.stored.files import Reads, forget_digests
from lagtorch.results.fingerprint import Sources


@dataclass(frozen=True)
class Command:
    """What the jobs of one command line, or of one call of `run_benchmark`, share.

    Attributes:
        line: What the user typed.
        folders: The user's folders, from `--config-dir`.
        started: An ISO time, which also tells commands apart.
        cwd: The folder that relative paths start from.
    """

    line: str
    folders: tuple[str, ...]
    started: str = field(default_factory=lambda: datetime.now(UTC).isoformat())
    cwd: str = field(default_factory=lambda: str(Path.cwd()))

    @property
    def place(self) -> dict[str, object]:
        """Where the command looks for the user's files, as it is stored with each result."""
        return {"cwd": self.cwd, "folders": list(self.folders)}

    @property
    def user_code(self) -> "UserCode":
        """The importer of the user's modules in this process. It takes the place of any earlier command's."""
        for finder in [finder for finder in sys.meta_path if isinstance(finder, UserCode)]:
            if finder.command == self:
                return finder
            finder.close()
        return UserCode(self)

    def running(self) -> "closing[UserCode]":
        """Make the user's modules importable until the block ends."""
        return closing(self.user_code)


class UserCode:
    """An import finder that serves one command, from when it is made until it is closed.

    Attributes:
        reads: The files that the user's modules have read during that command.
    """

    def __init__(self, command: Command) -> None:
        self.command = command
        self.reads = Reads()
        self._sources = Sources(command.folders)
        self._modules: dict[str, Path] = {}
        sys.meta_path.insert(0, self)
        sys.path[:0] = command.folders
        importlib.invalidate_caches()
        forget_digests()

    def close(self) -> None:
        """Forget the user's folders and modules, so that the next command imports them anew."""
        self.reads.stop()
        sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self]
        for folder in set(self.command.folders) & set(sys.path):
            sys.path.remove(folder)
        imported = self._modules.keys() & sys.modules
        loaded = [name for name in imported if type(sys.modules[name].__loader__) is _TextLoader]
        for name in loaded + [name.partition(".")[0] for name in loaded]:
            sys.modules.pop(name, None)

    def fingerprint(self, targets: Sequence[str]) -> str:
        """Digest the code behind these `_target_` names. Call this before importing them."""
        self.modules(targets)
        return self._sources.fingerprint(targets)

    def modules(self, targets: Sequence[str]) -> list[Path]:
        """Find the user's own files behind these `_target_` names, and take charge of importing them."""
        own = self._sources.modules(targets)
        self._modules |= own
        return list(own.values())

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        """Answer Python's question of where a module is."""
        if (file := self._modules.get(name)) is None:
            return None
        loader = _TextLoader(name, str(file), self._sources.text(file))
        return importlib.util.spec_from_file_location(name, file, loader=loader)


class _TextLoader(SourceFileLoader):
    def __init__(self, name: str, path: str, text: bytes) -> None:
        super().__init__(name, path)
        self._text = text

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)
