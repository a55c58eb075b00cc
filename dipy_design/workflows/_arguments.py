"""DIPY's parser for each command, without importing the command's workflow.

A workflow takes over a second to import, so help and mistyped arguments are answered
from ``_arguments.json``. It holds what the parser reads of each workflow; after a
change of options, ``python -m dipy_design.workflows._arguments`` writes it anew.
"""

import inspect
import json
import re
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

import dipy
from dipy.workflows.base import IntrospectiveArgumentParser

import dipy_design
from dipy_design import workflows
from dipy_design.workflows._help import EXAMPLES, help_text, sections, summary

STORED = Path(__file__).with_suffix(".json")
_LEVELS = ("NOTSET", "DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL")


class _Parser(IntrospectiveArgumentParser):
    entry: dict[str, Any]

    def format_help(self) -> str:
        return help_text(self.entry, self._actions)

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized") and ": -" not in message:
            message += "; put file patterns in quotes"
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def described() -> str:
    """The text of ``_arguments.json``, from the workflows themselves."""
    found = {}
    for name in workflows.__all__:
        flow = getattr(workflows, name)()
        parameters = inspect.signature(flow.run).parameters.values()
        found[name] = {
            "command": flow.command,
            "doc": inspect.cleandoc(flow.run.__doc__).splitlines(),
            "required": [p.name for p in parameters if p.default is p.empty],
            "defaults": {
                p.name: p.default for p in parameters if p.default is not p.empty
            },
            "flags": flow.flags,
            "references": flow.references().splitlines(),
        }
    return json.dumps(found, indent=1, ensure_ascii=False) + "\n"


def _stand_in(entry: dict[str, Any]) -> SimpleNamespace:
    """What the parser takes for a workflow."""

    def run() -> None: ...

    kind = inspect.Parameter.KEYWORD_ONLY
    run.__doc__ = "\n".join(entry["doc"])
    vars(run)["__signature__"] = inspect.Signature(
        [inspect.Parameter(name, kind) for name in entry["required"]]
        + [inspect.Parameter(n, kind, default=d) for n, d in entry["defaults"].items()]
    )
    return SimpleNamespace(run=run, get_sub_runs=list)


def _parser(entry: dict[str, Any]) -> _Parser:
    parser = _Parser(prog=entry["command"])
    # An abbreviation that works today would break when an option is added.
    parser.allow_abbrev = False
    parser.add_workflow(_stand_in(entry))
    parser.entry = entry
    version = f"dipy_design {dipy_design.__version__} (DIPY {dipy.__version__})"
    add = parser.add_argument
    add("--force", action="store_true", help="Replace all of the earlier run's output.")
    add("--version", action="version", version=version, help="Print the version.")
    add(
        "--log_level",
        type=str.upper,
        choices=_LEVELS,
        default="INFO",
        help=", ".join(_LEVELS),
    )
    add("--log_file", help="Also append the messages to this file.")
    for flag, settings in entry["flags"].items():
        add(flag, **settings)
    return parser


def option_reference() -> str:
    """A Markdown page with the help of every command."""
    lines = ["# Options of every command"]
    for entry in json.loads(STORED.read_text(encoding="utf-8")).values():
        command = entry["command"]
        lines += ["", f"## {command}", "", summary(entry)]
        lines += ["", "```bash", f"{command} {EXAMPLES[command]}", "```"]
        for title, options in sections(entry, _parser(entry)._actions).items():
            lines += ["", f"| {title} | |", "|---|---|"]
            for typed, text in options:
                escaped = re.sub(r"([*|<_])", r"\\\1", text)
                lines.append(f"| `{typed}` | {escaped} |")
    return "\n".join(lines) + "\n"


def parse(flow_name: str, argv: Sequence[str] | None) -> dict[str, Any]:
    """The arguments that were given to a workflow's command, by name."""
    entry = json.loads(STORED.read_text(encoding="utf-8"))[flow_name]
    parser = _parser(entry)
    options = parser.get_flow_args(argv)
    for name, value in options.items():
        if value in (None, ["None"]):  # DIPY's parser reads "none" so
            options[name] = "none" if name == "outliers" else None
            optional = name == "mask_files" or entry["defaults"].get(name, 0) is None
            if options[name] is None and not optional:
                parser.error(f"{name} needs a value, and cannot be none")
    return options


if __name__ == "__main__":
    STORED.write_text(described(), encoding="utf-8")
