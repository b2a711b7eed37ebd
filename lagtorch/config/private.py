"""Everything that lagtorch takes from inside Hydra. pyproject.toml holds Hydra to the 1.3 series for its sake.

Hydra's public entry points do not serve. `hydra.main` parses the command line with a parser that fails on Python 3.14,
and `hydra.compose` needs the one global Hydra, which a user's own Hydra program may hold already.
"""

from collections.abc import Sequence
from contextlib import suppress

from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import SearchPathQuery
from hydra.errors import ConfigCompositionException
from hydra.plugins.completion_plugin import DefaultCompletionPlugin
from hydra.types import RunMode

__all__ = ["Callbacks", "Hydra", "completions", "make_loader"]


def make_loader(main_folder: str, other_folders: Sequence[str]) -> ConfigLoader:
    """Make a loader that searches the folders as Hydra's `--config-dir` does."""
    search_path = create_config_search_path(main_folder)
    for folder in other_folders:
        search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
    return ConfigLoaderImpl(search_path)


def completions(loader: ConfigLoader, config_name: str, overrides: list[str], word: str, mode: RunMode) -> list[str]:
    """List the ways to finish `word`, which follows the overrides: files, entries of a group, or keys."""
    plugin = DefaultCompletionPlugin(loader)
    key, start_of_path = plugin._get_filename(word)
    if start_of_path is not None:
        return sorted(f"{key}{path}" for path in plugin.complete_files(start_of_path))
    matches, names_group = plugin._query_config_groups(word, config_name, overrides)
    if not names_group:
        with suppress(ConfigCompositionException):
            matches += plugin._get_matches(loader.load_configuration(config_name, overrides, mode), word)
    return sorted(set(matches))
