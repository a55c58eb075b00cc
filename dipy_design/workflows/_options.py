"""A command's options as a dataclass, from which its `run` and its flags are made.

Each option is a field ``name: Annotated[type, "help"]``.
"""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import (
    Annotated,
    Any,
    Concatenate,
    ParamSpec,
    Self,
    TypeVar,
    cast,
    get_args,
    get_origin,
)

import numpy as np

File = str | os.PathLike[str]
OUT_DIR = "The output folder."
KEEP_B = "Take the b-values as they stand, whatever the lengths of the vectors."
BVEC_AXES_HELP = (
    "The axes of the .bvec: fsl, or voxel, which differ in x if the affine's "
    "determinant is positive. auto is fsl, but voxel in a dataset of QSIPrep."
)
_P = ParamSpec("_P")
_Options = TypeVar("_Options", bound="Options")
_Flow = TypeVar("_Flow")
_Result = TypeVar("_Result")


@dataclass(kw_only=True)
class Options:
    """The options of a command. Subclasses call `super()` in both hooks."""

    #: The options that the user set.
    given: frozenset[str] = field(default=frozenset(), init=False, repr=False)

    def __post_init__(self) -> None:
        """Refuse an absurd value, whether or not its option applies."""

    @classmethod
    def of(cls, **values: Any) -> Self:
        """The options, with a record of which were set."""
        options = cls(**values)
        options.given = frozenset(
            name for name, v in values.items() if v is not None and v is not False
        )
        return options

    def unused(self) -> Iterator[str]:
        """A warning for each option that was set, and does not apply."""
        yield from ()

    def no_effect(self, where: str, *names: str) -> Iterator[str]:
        """The warnings of `unused` for those of `names` that were set."""
        for name in names:
            if name in self.given:
                yield f"--{name} has no effect {where}"

    def as_json(self) -> dict[str, Any]:
        """The values by name, for a report."""
        return {one.name: getattr(self, one.name) for one in _ordered(type(self))}

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {f.name: f.default for f in _ordered(cls) if f.default is not MISSING}


def takes(
    options: Callable[_P, _Options],
) -> Callable[
    [Callable[[_Flow, _Options], _Result]], Callable[Concatenate[_Flow, _P], _Result]
]:
    """Turn ``run(self, options)`` into a `run` that takes each option by name.

    It gets the signature and the Parameters section from which DIPY builds a command.
    """
    assert isinstance(options, type)
    own = _ordered(options)
    signature = inspect.Signature([_parameter(one) for one in own])

    def decorate(
        method: Callable[[_Flow, _Options], _Result],
    ) -> Callable[Concatenate[_Flow, _P], _Result]:
        def run(self: _Flow, /, *args: Any, **kwargs: Any) -> _Result:
            given = signature.bind(*args, **kwargs).arguments
            values = {f.name: _plain(f, given[f.name]) for f in own if f.name in given}
            try:
                return method(self, cast(Any, options).of(**values))
            except (ValueError, OSError) as error:
                raise with_flags(error) from error.__cause__

        first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        vars(run)["__signature__"] = inspect.Signature(
            [first, *signature.parameters.values()],
            return_annotation=inspect.signature(method).return_annotation,
        )
        run.__module__, run.__qualname__ = method.__module__, method.__qualname__
        summary = inspect.cleandoc(method.__doc__ or "")
        entries = "\n".join(map(_entry, own))
        run.__doc__ = f"{summary}\n\nParameters\n----------\n{entries}\n"
        return run

    return decorate


def as_flags(message: str) -> str:
    """The library's `message` for a command: `level=True` becomes --level."""

    def flag(match: re.Match[str]) -> str:
        value = "" if match[2] in (None, "True") else " " + match[2].strip('"')
        return f"--{match[1]}{value}"

    return re.sub(r"`([a-z_0-9]+)(?:=([^`]+))?`", flag, message)


def with_flags(error: Exception) -> Exception:
    """The same error, whose message names flags."""
    error.args = tuple(as_flags(x) if isinstance(x, str) else x for x in error.args)
    return error


def in_groups(name: str, values: Any, parts: Sequence[str]) -> list[tuple[Any, ...]]:
    """An option's values, split into groups of `parts`."""
    items, size = list(values or ()), len(parts)
    if len(items) % size:
        raise ValueError(
            f"--{name} takes {size} values at a time ({' '.join(parts)}), not "
            f"{len(items)}"
        )
    return [tuple(items[k : k + size]) for k in range(0, len(items), size)]


def _ordered(options: type) -> list[Field[Any]]:
    """The arguments, then a command's own options, then the shared ones."""
    names = [name for base in options.__mro__ for name in inspect.get_annotations(base)]
    found = [one for one in fields(options) if get_origin(one.type) is Annotated]
    return sorted(found, key=lambda one: (one.kw_only is True, names.index(one.name)))


def _parameter(option: Field[Any]) -> inspect.Parameter:
    kinds = inspect.Parameter
    return inspect.Parameter(
        option.name,
        kinds.KEYWORD_ONLY if option.kw_only else kinds.POSITIONAL_OR_KEYWORD,
        default=kinds.empty if option.default is MISSING else option.default,
        annotation=get_args(option.type)[0],
    )


def _types(annotation: Any) -> set[Any]:
    """Every type that an annotation mentions."""
    return {get_origin(annotation) or annotation}.union(
        *map(_types, get_args(annotation))
    )


def _entry(option: Field[Any]) -> str:
    """An option in numpydoc, with its type in the words of DIPY's parser."""
    annotation, text = get_args(option.type)
    types = _types(annotation)
    words = {str: "string", float: "float", int: "int", bool: "bool"}
    kind = ("variable " if Sequence in types else "") + next(
        words[t] for t in words if t in types
    )
    optional = ", optional" if option.default is not MISSING else ""
    return f"{option.name} : {kind}{optional}\n" + textwrap.indent(
        textwrap.fill(text, 76), "    "
    )


def _plain(option: Field[Any], value: Any) -> Any:
    """`value` in the types that JSON has; from Python, one value will do for a list."""

    def convert(item: Any) -> Any:
        if isinstance(item, np.generic) or getattr(item, "ndim", None) == 1:
            item = item.tolist()
        if isinstance(item, list | tuple | range):
            return [convert(part) for part in item]
        if item is None or isinstance(item, str | int | float | os.PathLike):
            return os.fspath(item) if isinstance(item, os.PathLike) else item
        raise ValueError(
            f"{option.name} takes numbers, words and file names, not a "
            f"{type(item).__name__}"
        )

    value = convert(value)
    several = Sequence in _types(get_args(option.type)[0])
    return [value] if several and not isinstance(value, list | None) else value
