"""The parts of a self-contained page. Any text that is not `Html` is escaped."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from markupsafe import Markup

from dipy_design import __version__
from dipy_design.viz.figures._canvas import Figure, Tile, tiles

Html = Markup
_LONG_WORD = 16


@cache
def _macros() -> Any:
    from jinja2 import Environment, PackageLoader

    loader = PackageLoader("dipy_design.viz.pages")
    environment = Environment(loader=loader, autoescape=True, trim_blocks=True)
    return environment.get_template("parts.html").module


def join(*parts: str) -> Html:
    """The parts one after the other."""
    return Html().join(parts)


def tag(name: str, *parts: str, kind: str = "") -> Html:
    """An element of the CSS class `kind`."""
    return _macros().tag(name, join(*parts), kind)


def section(title: str, *parts: str) -> Html:
    return join(tag("section", tag("h2", title), *parts), "\n")


def aside(text: str) -> Html:
    """Small print that explains a table."""
    return tag("p", text, kind="aside")


def bullets(items: Iterable[str]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def cards(items: Iterable[tuple[str, str]]) -> Html:
    """Large numbers, each above its meaning."""
    return _macros().cards(items)


def table(head: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> Html:
    return _macros().table(map(_cell, head), (map(_cell, row) for row in rows), kind)


def picture(figure: Figure, alt: str, caption: str) -> Html:
    """A figure's panels, as images that wrap on a narrow screen."""
    return picture_of(tiles(figure), alt, caption)


def picture_of(cells: Iterable[Tile], alt: str, caption: str) -> Html:
    """`picture`, for the `tiles` of any figures."""
    panels = [(b64encode(png).decode(), inches) for png, inches in cells]
    return _macros().picture(panels, alt, caption)


def png(content: bytes, alt: str) -> Html:
    """A whole PNG file, as wide as the page allows."""
    return _macros().png(b64encode(content).decode(), alt)


def page(title: str, *parts: str) -> str:
    """The whole document."""
    text = _macros().page(title, join(*parts), __version__)
    # A file name that is not UTF-8 holds surrogates, which could not be written.
    return text.encode(errors="backslashreplace").decode()


def _cell(text: str) -> str:
    """Let a long file name break, but no number."""
    if isinstance(text, Html) or all(len(w) <= _LONG_WORD for w in text.split()):
        return text
    return tag("span", text, kind="long")
