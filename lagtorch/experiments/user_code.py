"""Makes a user's modules importable, from the very text that their fingerprint was taken of.

Python would trust a .pyc file after an edit that kept the size within the same second, and a sweep imports a module
once though its file may change between jobs. Either would store old scores under a new fingerprint.
"""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from lagtorch.experiments.files import Reads
from lagtorch.results.fingerprint import Sources


class UserCode:
    """An import finder. A process has one at a time, for the command that it is working for.

    Attributes:
        reads: The files that the user's modules have read during that command.
    """

    def __init__(self, command_id: str, folders: Sequence[str]) -> None:
        self.command_id = command_id
        self.reads = Reads()
        self._sources = Sources(folders)
        self._folders = list(folders)
        self._modules: dict[str, Path] = {}

    @classmethod
    def of(cls, command_id: str, folders: Sequence[str]) -> "UserCode":
        """Give the finder of that command. Those of earlier commands go, with the modules that they loaded."""
        for finder in [finder for finder in sys.meta_path if isinstance(finder, cls)]:
            if finder.command_id == command_id:
                return finder
            finder.uninstall()
        finder = cls(command_id, folders)
        sys.meta_path.insert(0, finder)
        sys.path[:0] = folders
        importlib.invalidate_caches()
        return finder

    def uninstall(self) -> None:
        """Forget the user's folders and modules, so that the next command imports them anew."""
        self.reads.stop()
        sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self]
        for folder in set(self._folders) & set(sys.path):
            sys.path.remove(folder)
        loaded = [name for name in self._modules.keys() & sys.modules if _is_from_text(sys.modules[name])]
        for name in loaded + [name.partition(".")[0] for name in loaded]:
            sys.modules.pop(name, None)

    def fingerprint(self, targets: Sequence[str]) -> str:
        """Digest the code behind these `_target_` names. Call this before importing them."""
        self.modules(targets)
        return self._sources.fingerprint(targets)

    def modules(self, targets: Sequence[str]) -> list[Path]:
        """Find the user's own files behind these `_target_` names, and take charge of importing them."""
        found = self._sources.modules(targets)
        own = {name: path for name, path in found.items() if not name.startswith("lagtorch.")}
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


def _is_from_text(module: ModuleType) -> bool:
    return isinstance(module.__loader__, _TextLoader)
