"""Text and numbers as people, Windows and spreadsheets save them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dipy_design.core._scheme import MAX_VOLUMES, SHAPE_WORDS
from dipy_design.io._files import reading, refusal

MAX_TABLE_BYTES = 32 * 2**20
#: GE's stock files, with every block from 6 to 300, have 45,000 lines.
_MAX_LINES = 200_000
_MAX_LINE_LENGTH = 100 * MAX_VOLUMES
_MAX_COLUMNS = 7
_MAX_TITLES, _MAX_TITLE_LENGTH = 200, 1000
_TOO_LONG = f"holds more than the limit of {MAX_VOLUMES} volumes; split the scan"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = {
    "\r\n": "\n",
    "\r": "\n",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{ZERO WIDTH NO-BREAK SPACE}": "",
    "\N{ZERO WIDTH SPACE}": "",
}
_FILLED_LINE = re.compile(r"[^\s][^\n]*")
#: A spreadsheet's error, such as #DIV/0! or #N/A, is a lost number, not a comment.
_COMMENT = re.compile(r"""(?:^["']?|[\s,;])#(?!N/A\b|[A-Z/0]{3,6}[!?])""")
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan)", re.ASCII | re.IGNORECASE
)
_WINDOWS_NAN = re.compile(r"[+-]?(?:nan\(ind\)|1\.#(?:IND|QNAN)0*)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")
_QUOTED_COMMA = re.compile(r'"[+-]?\d+,\d+(?:[eE][+-]?\d+)?"')
_EMPTY_CELL = re.compile(r"[,;]\s*[,;]")
_EDGES = " \t,;"


class Line(NamedTuple):
    """A line without its comment, and its number in the file, from 1."""

    number: int
    text: str

    @property
    def words(self) -> list[str]:
        return re.findall(r"""[^\s,;"']+""", self.text)

    @property
    def is_title(self) -> bool:
        """True for words that are not a row of numbers, even a damaged one."""
        if len(self.text) > _MAX_TITLE_LENGTH:
            return False
        words = self.words
        if (
            re.match(r"[+-]?\.?\d|#", words[0])
            or _value(words[0], SHAPE_WORDS) is not None
        ):
            return False
        numbers = sum(_NUMBER.fullmatch(word) is not None for word in words)
        return numbers < 3 or len(words) - numbers > 1


@dataclass(frozen=True)
class Text:
    """The lines of a file that hold something, and its comments."""

    path: Path
    lines: list[Line]
    comments: list[str]

    @classmethod
    def read(cls, path: Path) -> Text:
        return cls.parse(path, read_bytes(path))

    @classmethod
    def parse(cls, path: Path, content: bytes) -> Text:
        text = _decode(path, content).rstrip("\x1a")
        for odd, plain in _PLAIN.items():
            text = text.replace(odd, plain)
        lines: list[Line] = []
        comments = []
        number, position = 1, 0
        for count, match in enumerate(_FILLED_LINE.finditer(text)):
            if count > _MAX_LINES or match.end() - match.start() > _MAX_LINE_LENGTH:
                raise refusal(path, _TOO_LONG)
            number += text.count("\n", position, match.start())
            position = match.start()
            line = match[0]
            if "#" in line and (mark := _COMMENT.search(line)):
                comments.append(line[mark.end() :].strip())
                line = line[: mark.start()]
            line = line.strip().strip(_EDGES)
            if re.search(r"""[^\s,;"']""", line):
                lines.append(Line(number, line))
        if not lines:
            raise refusal(path, "holds no table; check that it is the right file")
        return cls(path, lines, comments)

    def error(self, message: str, line: Line | None = None) -> ValueError:
        return refusal(self.path, f"line {line.number} {message}" if line else message)

    @property
    def titles(self) -> list[Line]:
        """The lines of words above the first row."""
        return list(takewhile(lambda line: line.is_title, self.lines[:_MAX_TITLES]))

    def body(self) -> list[Line]:
        """The lines from the first row on."""
        titles = self.titles
        if len(titles) == len(self.lines):
            raise self.error("holds no numbers; check that it is the right file")
        for title in titles:
            axes = "".join(title.words).lower()
            if len(axes) <= 4 and set(axes) >= set("xyz") and axes[:3] != "xyz":
                raise self.error("names the columns; put them in order x y z b", title)
        return self.lines[len(titles) :]

    def numbers(
        self,
        lines: Sequence[Line] | None = None,
        *,
        width: int | None = None,
        words: dict[str, float] | None = None,
    ) -> np.ndarray:
        """The rectangle of numbers on `lines`, by default the whole body.

        `width` is the count that each line must have. `words` may stand for numbers.
        """
        lines = self.body() if lines is None else lines
        rows = self._cells(lines)
        return self.values(lines, rows, words or {}, width)

    def values(
        self,
        lines: Sequence[Line],
        rows: list[list[str]],
        words: dict[str, float],
        width: int | None = None,
    ) -> np.ndarray:
        """The numbers in `rows`, which are cells of `lines`."""
        width = width or len(rows[0])
        values = []
        for line, row in zip(lines, rows, strict=True):
            for cell in row:
                value = _value(cell, words)
                if value is None:
                    raise self.error(
                        f"has {cell[:24]!r} where a number should be; correct it, or "
                        "start the line with # if it is a comment",
                        line,
                    )
                values.append(value)
            if len(row) != width:
                raise self.error(
                    f"has {len(row)} numbers, not {width}; check for a missing "
                    "value, decimal commas or a file cut short",
                    line,
                )
        return np.reshape(values, (len(rows), width))

    def check_b_values(self, where: Any = np.s_[:]) -> None:
        """`refuse_thousands` for the b-values, which lie at `where` in `numbers`."""
        cells = np.array(self._cells(self.body()), dtype=object)
        self.refuse_thousands(list(cells[where].ravel()))

    def _cells(self, lines: Sequence[Line]) -> list[list[str]]:
        """Split lines into cells, in which any comma left is a decimal comma."""
        if len(lines) > MAX_VOLUMES:
            raise self.error(_TOO_LONG)
        texts, count = [], 0
        for line in lines:
            words = len(line.words)
            count += words
            # A decimal comma makes two words of one number.
            if words > 2 * MAX_VOLUMES or count > 2 * _MAX_COLUMNS * MAX_VOLUMES:
                raise self.error(_TOO_LONG)
            text = line.text
            if _QUOTED_COMMA.search(text):
                text = _QUOTED_COMMA.sub(lambda m: m[0].replace(",", "\0"), text)
            text = re.sub("[\"']", " ", text).strip(_EDGES)
            if _EMPTY_CELL.search(text):
                raise self.error("has an empty cell; fill it in", line)
            texts.append(text)
        rows = [re.findall(r"[^\s;]+", text) for text in texts]
        cells = [cell for row in rows for cell in row]
        decimal = len(cells) > 1 and all(
            "." not in cell and ("," not in cell or _DECIMAL_COMMA.fullmatch(cell))
            for cell in cells
        )
        if not decimal:
            rows = [re.findall(r"[^\s;,]+", text) for text in texts]
        if max(map(len, rows)) > MAX_VOLUMES:
            raise self.error(_TOO_LONG)
        return [[cell.replace("\0", ",") for cell in row] for row in rows]

    def refuse_thousands(self, b_values: list[str]) -> None:
        """Refuse "700 1,200" and "700 1.200", which may mean 1200 or 1.2."""
        suspects = [cell for cell in b_values if _THOUSANDS.fullmatch(cell)]
        if not suspects:
            return
        # A program that writes three decimals does so for every number.
        alike = re.compile(rf"\d+[{suspects[0][-4]}]\d{{3}}")
        others = [
            _value(cell, {}) or 0 for cell in b_values if not alike.fullmatch(cell)
        ]
        largest = np.nanmax([0, *others])
        padded = all(cell.endswith("0") for cell in suspects)
        if largest < 1000 and (largest >= 50 or padded and largest not in (0, 1)):
            raise self.error(
                f"{suspects[0]!r} may hold a thousands separator or a decimal mark; "
                "write the numbers without thousands separators"
            )


def read_bytes(path: Path) -> bytes:
    """The content of a table file, within the limit."""
    with reading(path), open(path, "rb") as file:
        # One read up to the limit would reserve that much for the smallest file.
        content = file.read(2**20)
        if len(content) == 2**20:
            content += file.read(MAX_TABLE_BYTES)
    if len(content) > MAX_TABLE_BYTES:
        raise refusal(
            path,
            f"is above the limit of {MAX_TABLE_BYTES >> 20} MB for a gradient table; "
            "check that it is the right file",
        )
    return content


def _decode(path: Path, content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:200]
    if encoding is None and start.count(0) > len(start) // 3:
        little = start[1::2].count(0) > start[::2].count(0)
        encoding = "utf-16-le" if little else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Legacy code pages differ only in titles and comments.
        text = "\0" if encoding else content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise refusal(
            path,
            "is not a text file, or is damaged; check the order of the arguments, "
            "or save the table as plain text",
        )
    return text


def _value(cell: str, words: dict[str, float]) -> float | None:
    cell = cell.replace(",", ".")
    if _NUMBER.fullmatch(cell):
        value = float(cell)
        # "000" is what is left of "1 000". Squares of huge values would overflow.
        return None if abs(value) > 1e30 or re.match(r"0\d\d", cell) else value
    return np.nan if _WINDOWS_NAN.fullmatch(cell) else words.get(cell.upper())


def spell(values: Iterable[float]) -> str:
    """Numbers to ten digits, with spaces between."""
    return " ".join(f"{value + 0.0:.10g}" for value in values)


def spell_fixed(values: Iterable[float], separator: str = " ") -> str:
    """Numbers to six decimals and never with an exponent, for scanners."""
    return separator.join(f"{round(float(value), 6) + 0.0:.6f}" for value in values)


def encode(lines: Iterable[str], ending: str = "\n") -> bytes:
    """The bytes of a plain text file."""
    return "".join(line + ending for line in lines).encode("ascii")
