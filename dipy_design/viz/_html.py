"""The parts of a self-contained page. Any text that is not `Html` is escaped."""

from __future__ import annotations

import html
from base64 import b64encode
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from dipy_design import __version__
from dipy_design.viz._canvas import tiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 52rem; margin: 0 auto; padding: 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.2; margin-bottom: .3rem }
h2 { font-size: 1.25rem; margin: 2rem 0 .6rem; border-bottom: 1px solid #ccc }
h3 { font-size: 1rem; margin: 1.4rem 0 .4rem }
h2, h3 { break-after: avoid }
figure, tr, .cards, .warning { break-inside: avoid }
ul { padding-left: 1.3rem }
.cards { display: flex; flex-wrap: wrap; gap: .6rem; margin: 1rem 0 }
.cards div { flex: 1 1 12rem; padding: .6rem .9rem; background: #eef5fa;
  border: 1px solid #c9deed; border-radius: 6px; line-height: 1.3 }
.cards b { display: block; font-size: 1.7rem; color: #005a8e }
.warning { padding: .6rem .9rem; background: #fff5e8; border-left: 4px solid #d55e00 }
.table { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-size: .92rem; line-height: 1.3;
  font-variant-numeric: tabular-nums }
th, td { padding: .3rem .7rem; text-align: right; border-bottom: 1px solid #e2e2e2 }
thead th { vertical-align: bottom; border-bottom-color: #777 }
tr > :first-child { text-align: left; padding-left: 0 }
.text td, .text th { text-align: left }
.long { overflow-wrap: anywhere; display: inline-block; min-width: 6rem;
  max-width: 16rem }
thead .long { max-width: 11rem }
figure { margin: 1rem 0 }
figure div { display: flex; flex-wrap: wrap }
img { max-width: 100%; height: auto; align-self: flex-start }
small, figcaption, .aside, footer { color: #555; font-size: .88rem }
td small { display: block; font-size: .8rem }
td + td small { white-space: nowrap }
figcaption { margin-top: .4rem }
footer { margin-top: 2rem }
@media (max-width: 32rem) {
  th, td { padding: .3rem .2rem; font-size: .75rem }
  td small { font-size: .68rem }
  img.small { max-width: 50% }
}
@media print {
  body { font-size: 10pt; max-width: none; padding: 0 }
  .table { overflow: visible }
  img:not(:only-child) { max-width: 50% }
  img.small:not(:only-child) { max-width: 25% }
}
"""
#: CSS pixels for an inch of a figure.
_PIXELS = 108
_LONG_WORD = 16


class Html(str):
    """Markup, which is not escaped again."""


def join(*parts: str) -> Html:
    """The parts one after the other."""
    return Html("".join(p if isinstance(p, Html) else _escape(p) for p in parts))


def tag(name: str, *parts: str, kind: str = "") -> Html:
    """An element of the CSS class `kind`."""
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{name}{attribute}>{join(*parts)}</{name}>")


def section(title: str, *parts: str) -> Html:
    return join(tag("section", tag("h2", title), *parts), "\n")


def aside(text: str) -> Html:
    """Small print that explains a table."""
    return tag("p", text, kind="aside")


def bullets(items: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def cards(items: Iterable[tuple[str, str]]) -> Html:
    """Large numbers, each above its meaning."""
    boxes = (tag("div", tag("b", value), " ", meaning) for value, meaning in items)
    return tag("div", *boxes, kind="cards")


def table(head: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Html:
    top = tag("thead", tag("tr", *(tag("th", _cell(text)) for text in head)))
    body = (tag("tr", *(tag("td", _cell(text)) for text in row)) for row in rows)
    return tag("div", tag("table", top, tag("tbody", *body), kind=kind), kind="table")


def picture(figure: Figure, alt: str, caption: str) -> Html:
    """A figure's panels, as images that wrap on a narrow screen."""
    found = tiles(figure)
    images = (
        Html(
            f'<img class="{"small" if inches < 3 else "large"}" '
            f'width="{inches * _PIXELS:.0f}" '
            f'alt="{_escape(alt)}, panel {k} of {len(found)}" '
            f'src="data:image/png;base64,{b64encode(png).decode()}">'
        )
        for k, (png, inches) in enumerate(found, 1)
    )
    return tag("figure", tag("div", *images), tag("figcaption", caption))


def png(content: bytes, alt: str) -> Html:
    """A whole PNG file, as wide as the page allows."""
    source = f"data:image/png;base64,{b64encode(content).decode()}"
    return tag("figure", Html(f'<img alt="{_escape(alt)}" src="{source}">'))


def page(title: str, *parts: str) -> str:
    """The whole document."""
    footer = tag("footer", f"Made by dipy_design {__version__}.")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n"
        f"{tag('body', tag('h1', title), *parts, footer)}\n</html>\n"
    )


def _cell(text: str) -> str:
    """Let a long file name break, but no number."""
    if isinstance(text, Html) or all(len(w) <= _LONG_WORD for w in text.split()):
        return text
    return tag("span", text, kind="long")


def _escape(text: str) -> str:
    # A file name that is not UTF-8 holds surrogates, which could not be written.
    return html.escape(text.encode(errors="backslashreplace").decode())
