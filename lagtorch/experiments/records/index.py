"""The index of a folder of records, and the choice between reading records and simulating. Nothing here needs torch."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from lagtorch.catalog import without_protocol
from lagtorch.config.composer import Values
from lagtorch.config.overrides import expand_home
from lagtorch.config.settings import RECORDS_INDEX, SIMULATED, ProblemSettings
from lagtorch.config.targets import leaves
from lagtorch.errors import LagtorchError
from lagtorch.experiments.experiment import Experiment
from lagtorch.experiments.stored.files import named_files
from lagtorch.experiments.stored.objects import plain
from lagtorch.results.atomic import write_atomically
from lagtorch.results.rows import CHALLENGES, FIRST_TUNING_SEED

FORMAT_VERSION = 1  # of the index and of each record
RECORD = "record.npz"
FROZEN_DIR = Path(__file__).resolve().parents[2] / "frozen"


@dataclass(frozen=True)
class Records:
    """A folder of records.

    Attributes:
        folder: Where they are.
        settings: All that decides the truths, the fixes and the scored times, as `settings_of` gives it.
        files: For each seed, the SHA-256 checksum of each of its files, by name.
    """

    folder: Path
    settings: Values
    files: Mapping[int, Mapping[str, str]]

    @classmethod
    def open(cls, folder: Path) -> Self:
        """Read the index of a folder, and refuse one that is damaged or of a later version."""
        path = folder / RECORDS_INDEX
        if not path.is_file():
            cause = f"{folder} has no {RECORDS_INDEX}" if folder.is_dir() else f"there is no folder {folder}"
            raise LagtorchError(f"records: {cause}. Name a folder that lagtorch export +experiment=NAME has written.")
        try:
            content = json.loads(path.read_bytes())
            version = content["format_version"]
            is_whole = content.pop("checksum") == _checksum_of(content)
            is_later = version > FORMAT_VERSION
        except (ValueError, KeyError, TypeError, RecursionError):
            raise _damaged(path) from None
        if is_later:
            raise LagtorchError(f"{path} has the format version {version}, so it needs a later lagtorch.")
        if not is_whole:
            raise _damaged(path)
        return cls(folder, content["settings"], {int(seed): files for seed, files in content["files"].items()})

    @property
    def checksum(self) -> str:
        """A checksum of the settings and of every file."""
        return _checksum_of(self._content)

    @property
    def is_frozen(self) -> bool:
        """Whether these are a challenge's records, inside the package."""
        return self.folder.parent == FROZEN_DIR

    @property
    def _content(self) -> Values:
        files = {str(seed): dict(self.files[seed]) for seed in sorted(self.files)}
        return {"format_version": FORMAT_VERSION, "settings": self.settings, "files": files}

    def path(self, seed: int, name: str = RECORD) -> Path:
        """Give the place of one of a seed's files."""
        return self.folder / f"seed{seed}" / name

    def read(self, seed: int) -> bytes:
        """Give the content of a seed's record, if it is as it was written.

        The files beside it are for other tools, and may be deleted. An edit of one is refused, as it would not count.
        """
        if not self.path(seed).is_file():
            raise _damaged(self.path(seed), "is missing")
        present = [name for name in self.files[seed] if self.path(seed, name).is_file()]
        contents = {name: self.path(seed, name).read_bytes() for name in present}
        for name, content in contents.items():
            if hashlib.sha256(content).hexdigest() != self.files[seed][name]:
                raise _damaged(self.path(seed, name))
        return contents[RECORD]

    def add(self, seed: int, contents: Mapping[str, bytes]) -> Self:
        """Write a seed's files and then the index, and give the records with that seed among them."""
        for name, content in contents.items():
            write_atomically(self.path(seed, name), content, or_beside=False)
        checksums = {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
        added = replace(self, files={**self.files, seed: checksums})
        index = json.dumps(added._content | {"checksum": added.checksum}, indent=1)
        write_atomically(self.folder / RECORDS_INDEX, f"{index}\n".encode(), or_beside=False)
        return added

    def differences(self, experiment: Experiment) -> list[str]:
        """List the settings of the records that the experiment does not share, as in "duration=12"."""
        ours = dict(leaves(self.settings))
        theirs = dict(leaves(settings_of(experiment)))
        differing = [key for key in ours | theirs if ours.get(key) != theirs.get(key)]
        if "flow._target_" in differing:
            return ["another flow"]
        return [f"{key}={json.dumps(ours.get(key))}".replace('"', "") for key in differing]


def settings_of(experiment: Experiment) -> Values:
    """Give the settings that decide an experiment's records. A file that one of them names counts by its content."""
    settings = plain({"flow": without_protocol(experiment.flow.settings), **ProblemSettings.values_in(experiment)})
    return settings | {"files": named_files(settings)}


def frozen_records(experiment: Experiment) -> Records | None:
    """Give the frozen records of a challenge, unless the run asks for others or has settings that they do not fit."""
    if experiment.name not in CHALLENGES or experiment.records is not None:
        return None
    records = Records.open(FROZEN_DIR / experiment.name)
    return None if records.differences(experiment) else records


def with_records_named(experiment: Experiment) -> Experiment:
    """Set `records` so that the label of a row tells where its truths came from.

    A challenge says `simulated` whenever its frozen records do not fit. Any other experiment need not say so.
    """
    if experiment.records not in (None, SIMULATED):
        return experiment
    has_left_its_records = experiment.name in CHALLENGES and frozen_records(experiment) is None
    return replace(experiment, records=SIMULATED if has_left_its_records else None)


def records_for(experiment: Experiment) -> Records | None:
    """Find the records that a run reads, or None if it simulates. Records that lack one of its seeds are refused."""
    if experiment.records in (None, SIMULATED):
        records = frozen_records(experiment)
        if records is None or experiment.seed >= FIRST_TUNING_SEED:
            return None
        holder = f"The challenge {experiment.name}"
        advice = f"To simulate more, add records={SIMULATED}. To tune, use seed={FIRST_TUNING_SEED}."
    else:
        records = Records.open(Path(expand_home(str(experiment.records))))
        if differences := records.differences(experiment):
            raise LagtorchError(
                f"The records in {records.folder} do not fit this run: they were made with {', '.join(differences)}."
            )
        holder = f"The folder {records.folder}"
        advice = "Set seed and seeds to match."
    if missing := [seed for seed in experiment.seed_list if seed not in records.files]:
        held = ", ".join(map(str, records.files))
        raise LagtorchError(f"{holder} has no record of seed {missing[0]}, only of {held}. {advice}")
    return records


def why_not_frozen(experiment: Experiment) -> str | None:
    """Explain why test seeds of a challenge are simulated. It is None for any other run."""
    is_simulated = with_records_named(experiment).records == SIMULATED
    if not is_simulated or experiment.seed >= FIRST_TUNING_SEED:
        return None
    differences = [] if experiment.records else Records.open(FROZEN_DIR / experiment.name).differences(experiment)
    cause = f", which have {', '.join(differences)}" if differences else ""
    return (
        f"This run is simulated. It is not on the frozen records of {experiment.name}{cause}, so its scores are not "
        "those of the challenge."
    )


def _checksum_of(content: Values) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _damaged(path: Path, fault: str = "is damaged or has been changed") -> LagtorchError:
    remedy = "Install lagtorch again" if path.is_relative_to(FROZEN_DIR) else "Copy or export the records again"
    return LagtorchError(f"{path} {fault}. {remedy}.")
