"""The commands: DIPY's parser, with logging that works and errors of one line."""

import logging
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from dipy_design import workflows
from dipy_design.io.images._read_ahead import ReadAhead


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = (
            f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        )
        return prefix + super().format(record)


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


def _read_ahead(options: dict[str, Any], undo: ExitStack) -> ReadAhead | None:
    """Start on the gzipped image of a fit that will run here, with threads to spare."""
    image = str(options.get("input_files"))
    if not (image.lower().endswith(".nii.gz") and os.path.isfile(image)):
        return None
    if options.get("scheduler") or options.get("num_threads") == 1:
        return None
    return undo.enter_context(closing(ReadAhead(image)))


def main(flow_name: str, argv: Sequence[str] | None = None) -> int:
    """Run a flow from the command line; return the exit status."""
    from dipy_design.workflows._arguments import parse

    logger = logging.getLogger("dipy_design")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # µ and ² must not stop an ASCII console
            stream.reconfigure(errors="backslashreplace")
    with ExitStack() as undo:
        try:
            options = parse(flow_name, argv)
            _start_logging(
                logger, options.pop("log_level"), options.pop("log_file", None), undo
            )
            own = ("force", "output_strategy", "mix_names")  # a Workflow's arguments
            settings = {name: options.pop(name) for name in own if name in options}
            ahead = _read_ahead(options, undo)  # before the flow's imports
            flow = getattr(workflows, flow_name)(**settings)
            flow._read_ahead = ahead
            flow.run(**options)
        except (ValueError, OSError, MemoryError) as error:
            message = " ".join(str(error).split()) or "there is not enough memory"
            logger.error("%s", message, exc_info=logger.isEnabledFor(logging.DEBUG))
            return 1
        except KeyboardInterrupt:
            logger.error("interrupted")
            return 130
    return 0


design_bids = partial(main, "BidsFlow")
design_convert = partial(main, "ConvertFlow")
design_dki = partial(main, "DesignDkiFlow")
design_dki_fwe = partial(main, "DesignDkiFweFlow")
design_dti = partial(main, "DesignDtiFlow")
design_evaluate = partial(main, "EvaluateFlow")
design_kopt = partial(main, "DesignKoptFlow")
design_qti = partial(main, "DesignQtiFlow")
fit_dki_ais = partial(main, "FitDkiAisFlow")
fit_dki_fwe = partial(main, "FitDkiFweFlow")
fit_hot = partial(main, "FitHotFlow")
fit_qti_iwlls = partial(main, "FitQtiIwllsFlow")
