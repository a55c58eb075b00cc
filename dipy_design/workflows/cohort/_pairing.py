"""Which file of a pattern belongs to which image.

Sorted order would shift every later subject when one file is missing, and the order of
the wildcards would take ses-02/sub-01 for sub-02/ses-01. So names decide.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from dipy_design.io._entities import DESCRIPTIVE, entity

_WORD = re.compile(r"[^/\\_.]+")


class Match(NamedTuple):
    """A file that a pattern has found."""

    path: Path
    #: The named parts of its path, and those of them that wildcards stand for.
    parts: dict[str, str]
    varying: dict[str, str]
    #: The other words of its path that wildcards touch.
    words: frozenset[str]
    #: The distinct texts that the wildcards stand for.
    texts: frozenset[str]
    #: The parts that must not contradict an image's: the varying, and its name's.
    stated: Mapping[str, str] = MappingProxyType({})

    @classmethod
    def of(cls, path: Path, text: str, spans: Sequence[tuple[int, int]]) -> Match:
        """`spans` are the wildcards' places in `text`, which is the end of `path`."""
        touched = [
            word[0]
            for word in _WORD.finditer(text)
            if any(word.start() < stop and start < word.end() for start, stop in spans)
        ]
        return cls(
            path,
            named_parts(str(path)),
            named_parts("/".join(touched)),
            frozenset(word for word in touched if not named_parts(word)),
            frozenset(text[start:stop] for start, stop in spans),
            named_parts("/".join([*touched, path.name])),
        )


class Partners(NamedTuple):
    """The files that may be an image's, and whether the first certainly is."""

    paths: list[Path]
    certain: bool


def named_parts(path: str) -> dict[str, str]:
    """For example ``{"sub": "01", "run": "2"}``; the last of each name counts."""
    found = filter(None, map(entity, _WORD.findall(path)))
    return {key: value for key, value in found if key not in DESCRIPTIVE}


def partners(images: list[Match], files: list[Match]) -> list[Partners]:
    """For each image, its file. The first rule that finds just one decides.

    1. It lies beside the image, and has the same name but for the extension.
    2. Its named parts are the image's.
    3. Its wildcards stand for the same texts.
    4. It and the image are alone in one folder.

    A file whose named parts contradict the image's is never taken.
    """
    by_subject = defaultdict(list)
    for file in files:
        by_subject[file.varying.get("sub")].append(file)
    same_parts = Counter(frozenset(image.parts.items()) for image in images)
    same_texts = Counter(image.texts for image in images)
    same_words = Counter((image.texts, image.words) for image in images)
    same_folder = Counter(image.path.parent for image in images)
    result = []
    for image in images:
        subject = image.parts.get("sub")
        related = by_subject[subject] + by_subject[None] if subject else files
        allowed = [
            file
            for file in related
            if all(image.parts.get(name, x) == x for name, x in file.stated.items())
        ]
        beside = [file for file in allowed if file.path.parent == image.path.parent]
        found = (
            _only([file for file in beside if _stem(file.path) == _stem(image.path)]),
            _by_parts(
                image, allowed, related, same_parts[frozenset(image.parts.items())]
            ),
            _by_texts(
                image,
                allowed,
                same_texts[image.texts],
                same_words[image.texts, image.words],
            ),
            _only(beside, same_folder[image.path.parent] == 1),
        )
        sure = [one for one in found if one.certain]
        result.append((sure or [one for one in found if one.paths] or found)[0])
    return result


def _by_parts(
    image: Match, allowed: list[Match], related: list[Match], n_alike: int
) -> Partners:
    """`n_alike` images have these named parts, and differ only in other words."""
    named = [file for file in allowed if file.varying.keys() & image.parts.keys()]
    if "sub" in image.varying and any("sub" in file.varying for file in related):
        named = [file for file in named if "sub" in file.varying]
    # A file without a session serves all sessions, unless others have their own.
    needed = {name for file in related for name in file.varying} & image.parts.keys()
    complete = [file for file in named if needed <= file.varying.keys()]
    if not complete:
        return _only(named, False)
    if not image.words:
        return _only(complete)
    same = [file for file in complete if file.words == image.words]
    if same:
        return _only(same)
    # Other words, such as a site's, may be what tells two subjects apart.
    return _only(complete, n_alike == 1 and not any(file.words for file in complete))


def _by_texts(
    image: Match, allowed: list[Match], n_same_texts: int, n_same_words: int
) -> Partners:
    """Texts do not say what they are, so 1/2 may be 2/1; whole words, as s1/v2, do."""
    same = [file for file in allowed if file.texts == image.texts]
    if n_same_texts == 1 and len(same) == 1:
        return _only(same)
    alike = [file for file in same if file.words == image.words and image.words]
    return _only(alike, n_same_words == 1) if alike else _only(same, False)


def _only(files: list[Match], certain: bool = True) -> Partners:
    return Partners([file.path for file in files], certain and len(files) == 1)


def _stem(path: Path) -> str:
    return Path(re.sub(r"(?i)\.gz$", "", path.name)).stem
