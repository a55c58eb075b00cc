"""BIDS' names: the entities in them, and which files a scan inherits."""

import re
from pathlib import Path
from typing import NamedTuple

_ENTITY = re.compile(r"([a-z]+)-([A-Za-z0-9+]+)")
#: These say what a file holds, and not to which scan it belongs.
DESCRIPTIVE = ("desc", "stat", "param", "model", "mod", "label", "atlas", "seg")
_INDICES = ("run", "echo", "chunk", "split", "flip", "inv")


def entity(word: str) -> tuple[str, str] | None:
    """The key and value of a word such as ``run-01``; an index loses its zeros."""
    if not (match := _ENTITY.fullmatch(word)):
        return None
    return match[1], (match[2].lstrip("0") or "0") if match[1] in _INDICES else match[2]


class BidsFile(NamedTuple):
    """A file, with the parts of its name. Entities need not be known to BIDS."""

    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "BidsFile":
        stem, dot, extension = path.name.partition(".")
        *words, suffix = stem.split("_")
        pairs = (entity(word) or (word, "") for word in words)
        return cls(path, dict(pairs), suffix, dot + extension)

    def around(self) -> list["BidsFile"]:
        """The files beside it and in the folders above, from the dataset's top down."""
        folders = [self.path.parent]
        subject = f"sub-{self.entities.get('sub')}"
        above = [x.name for x in self.path.absolute().parents][:3]
        if subject in above:
            own = self.path if subject in self.path.parts else self.path.absolute()
            folders = list(own.parents)[above.index(subject) + 1 :: -1]
        return [BidsFile.of(path) for x in folders for path in sorted(x.iterdir())]
