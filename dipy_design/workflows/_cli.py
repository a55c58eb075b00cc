"""The commands: DIPY's parser, with logging that works and errors of one line."""

import inspect
import logging
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NoReturn

import dipy_design
from dipy_design import workflows

_LEVELS = ("NOTSET", "DEBUG", "INFO", "WARNING", "ERROR", "CRITICAL")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " * (record.levelno > logging.INFO)
        return prefix + super().format(record)


def _parse(flow: Any, argv: Sequence[str] | None) -> dict[str, Any]:
    import dipy
    from dipy.workflows.base import IntrospectiveArgumentParser

    class Parser(IntrospectiveArgumentParser):
        def error(self, message: str) -> NoReturn:
            if message.startswith("unrecognized") and ": -" not in message:
                message += "; put file patterns in quotes"
            self.exit(2, f"error: {message} (see {self.prog} --help)\n")

    parser = Parser(prog=flow.command)
    # An abbreviation that works today would break when an option is added.
    parser.allow_abbrev = False
    parser.add_workflow(flow)
    for action in parser._actions:  # where None stands for a default, the help has it
        action.help = re.sub(r" \(default: (None|False)\)$", "", action.help or "")
    parser.epilog = flow.references()
    version = f"dipy_design {dipy_design.__version__} (DIPY {dipy.__version__})"
    add = parser.add_argument
    add("--force", action="store_true", help="Replace all of the earlier run's output.")
    add("--version", action="version", version=version)
    add(
        "--log_level",
        type=str.upper,
        choices=_LEVELS,
        default="INFO",
        help=", ".join(_LEVELS),
    )
    add("--log_file", help="Also append the messages to this file.")
    for flag, settings in flow.flags.items():
        add(flag, **settings)
    options = parser.get_flow_args(argv)
    parameters = inspect.signature(flow.run).parameters
    for name, value in options.items():
        if value in (None, ["None"]):  # DIPY's parser reads "none" so
            options[name] = "none" if name == "outliers" else None
            needed = name != "mask_files" and parameters[name].default is not None
            if needed and options[name] is None:
                parser.error(f"{name} needs a value, and cannot be none")
    return options


def _start_logging(
    logger: logging.Logger, level: str, path: str | None, undo: ExitStack
) -> None:
    """Results go to standard output, and warnings and errors to standard error."""

    def attach(handler: logging.Handler, least: int = 0) -> logging.Handler:
        handler.setFormatter(_Formatter())
        handler.setLevel(least)
        logger.addHandler(handler)
        undo.callback(handler.close)
        undo.callback(logger.removeHandler, handler)
        return handler

    undo.callback(logger.setLevel, logger.level)
    logger.setLevel("DEBUG" if level == "NOTSET" else level)
    attach(logging.StreamHandler(sys.stdout)).addFilter(
        lambda r: r.levelno <= logging.INFO
    )
    attach(logging.StreamHandler(sys.stderr), logging.WARNING)
    if path and path.lower() != "none":
        attach(logging.FileHandler(path, encoding="utf-8"))


def main(flow_name: str, argv: Sequence[str] | None = None) -> int:
    """Run a flow from the command line; return the exit status."""
    logger = logging.getLogger("dipy_design")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # µ and ² must not stop an ASCII console
            stream.reconfigure(errors="backslashreplace")
    with ExitStack() as undo:
        try:
            flow = getattr(workflows, flow_name)
            options = _parse(flow(), argv)
            _start_logging(
                logger, options.pop("log_level"), options.pop("log_file", None), undo
            )
            own = ("force", "output_strategy", "mix_names")  # a Workflow's arguments
            settings = {name: options.pop(name) for name in own if name in options}
            flow(**settings).run(**options)
        except (ValueError, OSError, MemoryError) as error:
            message = " ".join(str(error).split()) or "there is not enough memory"
            logger.error("%s", message, exc_info=logger.isEnabledFor(logging.DEBUG))
            return 1
        except KeyboardInterrupt:
            logger.error("interrupted")
            return 130
    return 0


def _command(flow_name: str) -> Callable[[], int]:
    return lambda: main(flow_name)


design_bids = _command("BidsFlow")
design_convert = _command("ConvertFlow")
design_dki = _command("DesignDkiFlow")
design_dki_fwe = _command("DesignDkiFweFlow")
design_dti = _command("DesignDtiFlow")
design_evaluate = _command("EvaluateFlow")
design_kopt = _command("DesignKoptFlow")
design_qti = _command("DesignQtiFlow")
fit_dki_ais = _command("FitDkiAisFlow")
fit_dki_fwe = _command("FitDkiFweFlow")
fit_hot = _command("FitHotFlow")
fit_qti_iwlls = _command("FitQtiIwllsFlow")
