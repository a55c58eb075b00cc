"""Tables of figures, as tab-separated text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

#: BIDS' word for a value that is missing.
_MISSING = "n/a"
#: A spreadsheet would run a cell that begins so, unless an apostrophe comes first.
_FORMULA = tuple("=+-@\t\r'")


def as_tsv(
    columns: Sequence[str], rows: Iterable[Mapping[str, Any]], digits: int = 4
) -> bytes:
    def cell(value: Any) -> str:
        if value is None or value != value:
            return _MISSING
        if isinstance(value, str):
            return "'" * value.startswith(_FORMULA) + value
        return f"{value:.{digits}g}" if isinstance(value, float) else str(value)

    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="backslashreplace")


def read_tsv(path: Path) -> list[dict[str, str]]:
    """The rows of a table from `as_tsv`; none if it cannot be read."""
    with (
        suppress(OSError, csv.Error),
        open(path, encoding="utf-8", errors="replace", newline="") as file,
    ):
        rows = csv.DictReader(file, delimiter="\t")
        return [{k: str(x).removeprefix("'") for k, x in row.items()} for row in rows]
    return []
