"""Files as the values of a sweep. A table has their names, and a checkpoint their content."""

import contextlib
import os
from pathlib import Path

from stjax.io.errors import InputError
from stjax.io.sections import DATASET_PREFIX
from stjax.io.tables.reading import Reader
from stjax.study.sweep_section import names_files
from stjax.sweeps.points import SweptValues


class SweptFiles:
    """The axes of a sweep with something else in place of each file's path.

    Attributes:
        named: They have its path from the folder that holds all the files of its key.
        known: They have its name and digests, which stay the same when the study is moved.
        digests: The SHA-256 of every swept file, and of those that hold a part of one.
    """

    def __init__(self, axes: SweptValues) -> None:
        self.named, self.known = dict(axes), dict(axes)
        self.digests: set[str] = set()
        for key in (key for key in axes if names_files(key.split("."))):
            paths = {
                value: Path(os.path.normpath(Path(value).absolute()))
                for value in axes[key]
                if isinstance(value, str) and not value.startswith(DATASET_PREFIX)
            }
            folder = os.path.commonpath([path.parent for path in paths.values()] or ["."])
            names = {value: path.relative_to(folder).as_posix() for value, path in paths.items()}
            known = {value: self._identify(Path(value)) for value in paths}
            self.named[key] = [names.get(str(value), value) for value in axes[key]]
            self.known[key] = [known.get(str(value), value) for value in axes[key]]

    def _identify(self, path: Path) -> str:
        reader = Reader()
        with contextlib.suppress(InputError):  # its points will fail, and say why
            reader.with_companions(path)
        self.digests.update(reader.digests.values())
        return " ".join([path.name, *reader.digests.values()])
