"""The commands: DIPY's parser, with logging that works and errors of one line."""

import gc
import logging
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

from dipy_design import workflows
from dipy_design.io.images._head_start import head_start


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


def _reading_ahead(options: dict[str, Any]) -> AbstractContextManager[None]:
    """Start to read the image of a fit that will want only its mask's voxels."""
    whole = any(options.get(name) for name in ("repair_dark", "series", "scheduler"))
    if whole or not options.get("mask_files") or options.get("num_threads") == 1:
        return nullcontext()
    from dipy_design.io.images._read_ahead import reading_ahead

    return reading_ahead(options["input_files"], options["mask_files"])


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
            undo.enter_context(_reading_ahead(options))
            getattr(workflows, flow_name)(**settings).run(**options)
        except (ValueError, OSError, MemoryError) as error:
            message = " ".join(str(error).split()) or "there is not enough memory"
            logger.error("%s", message, exc_info=logger.isEnabledFor(logging.DEBUG))
            return 1
        except KeyboardInterrupt:
            logger.error("interrupted")
            return 130
    return 0


def _head_start(words: Sequence[str]) -> AbstractContextManager[None]:
    """Start on the image of a fit, which is nearly always its first word."""
    if not words or re.search(r"--num_threads[= ]1\b", " ".join(words)):
        return nullcontext()
    return head_start(words[0])


def _command(flow_name: str) -> Callable[[], int]:
    """The entry point, which has the process to itself and tunes it."""

    def run() -> int:
        # We hold BLAS to one thread anyway, and its unused ones would spin.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # A kernel's thread must not wait long for one that imports or draws.
        sys.setswitchinterval(2e-4)
        # Imports make nearly this many objects, and none of them is garbage.
        gc.set_threshold(500_000, 50, 100)
        # Having freed a block this large, glibc reuses smaller ones, where it would
        # get fresh pages for each of a chunk's arrays.
        bytes(31 * 2**20)
        try:
            with _head_start(sys.argv[1:] if flow_name.startswith("Fit") else ()):
                return main(flow_name)
        finally:
            gc.freeze()

    return run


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
