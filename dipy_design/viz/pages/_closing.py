"""The sections with which every report ends."""

from collections.abc import Iterable, Mapping

import numpy as np

from dipy_design.viz._citations import CITATIONS
from dipy_design.viz.pages._html import Html, bullets, join, section, table


def closing(options: Mapping[str, object], citations: Iterable[str]) -> Html:
    """The options, and what to cite."""
    rows = [[name, _option(value)] for name, value in options.items()]
    references = [CITATIONS[key] for key in dict.fromkeys([*citations, "dipy"])]
    return join(
        section("Options", table(["Option", "Value"], rows, "text")) if rows else "",
        section("What to cite", bullets(references)),
    )


def _option(value: object) -> str:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ", ".join(map(_option, value))
    return "not set" if value is None else str(value)
