"""The public interface, as plain values that can be stored and compared."""

import enum
import importlib
import inspect
import json

import dipy_design
from dipy_design.workflows import _arguments


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _is_method(member):
    return inspect.isroutine(member) and callable(member)  # a cached property is not


def _members(cls):
    if issubclass(cls, enum.Enum):
        return {flag.name: flag.value for flag in cls}
    ours = [base for base in cls.__mro__ if base.__module__.startswith("dipy_design")]
    names = {name for base in ours for name in vars(base) if name[0] != "_"}
    return {
        name: parameters(member) if _is_method(member) else None
        for name in sorted(names)
        for member in [getattr(cls, name)]
    }


def public_objects():
    """Each public class and function, by its package and name."""
    modules = {
        package: importlib.import_module(f"dipy_design.{package}")
        for package in dipy_design._SUBPACKAGES
    }
    return {
        f"{package}.{name}": getattr(module, name)
        for package, module in modules.items()
        for name in module.__all__
    }


def describe():
    """Each public name: a callable's parameters, a flag's value, or else None."""
    found = {}
    for path, thing in public_objects().items():
        found[path] = None if isinstance(thing, enum.EnumType) else parameters(thing)
        if inspect.isclass(thing):
            found |= {f"{path}.{k}": v for k, v in _members(thing).items()}
    return found


def flags():
    """Each command's arguments and flags, with the type and count of their values."""
    return {
        entry["command"]: [
            [name, getattr(action.type, "__name__", None), action.nargs]
            for action in _arguments._parser(entry)._actions
            for name in action.option_strings or [action.dest]
        ]
        for entry in json.loads(_arguments.STORED.read_text("utf-8")).values()
    }
