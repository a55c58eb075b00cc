"""Tables of figures, as tab-separated text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

#: BIDS' word for a value that is missing.
_MISSING = "n/a"


def as_tsv(
    columns: Sequence[str], rows: Iterable[Mapping[str, Any]], digits: int = 4
) -> bytes:
    def cell(value: Any) -> str:
        if value is None or value != value:
            return _MISSING
        return f"{value:.{digits}g}" if isinstance(value, float) else str(value)

    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="backslashreplace")
