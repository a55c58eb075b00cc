"""The commands: DIPY's parser, with logging that works and errors of one line."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from dipy_design import workflows
from dipy_design.io._files import writing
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
        vars(handler)["handleError"] = partial(_give_up, handler, path)
        logger.addHandler(handler)
        undo.callback(_close, handler)
        undo.callback(logger.removeHandler, handler)
        return handler

    undo.callback(logger.setLevel, logger.level)
    logger.setLevel("DEBUG" if level == "NOTSET" else level)
    attach(logging.StreamHandler(sys.stdout)).addFilter(
        lambda r: r.levelno <= logging.INFO
    )
    attach(logging.StreamHandler(sys.stderr), logging.WARNING)
    if path and path.lower() != "none":
        with writing(Path(path)):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            attach(logging.FileHandler(path, "a", "utf-8", errors="backslashreplace"))


def _give_up(handler: logging.Handler, path: str | None, _: logging.LogRecord) -> None:
    """The work goes on without a log that cannot be written, or a reader that left."""
    handler.setLevel(logging.CRITICAL + 1)
    if isinstance(handler, logging.FileHandler):
        message = "%s: cannot be written (%s), so the log ends here"
        logging.getLogger("dipy_design").warning(message, path, sys.exc_info()[1])


def _close(handler: logging.Handler) -> None:
    with suppress(OSError):
        handler.close()


def _stop(number: int, _: object) -> None:
    """End as Ctrl-C does, so that no output is left half replaced."""
    raise KeyboardInterrupt(number)


def _stop_at_once(number: int, _: object) -> None:
    """An exception inside an import can come out as any other, or be swallowed."""
    os.write(2, b"error: interrupted\n")
    os._exit(128 + number)


def _on_signals(handler: Callable[[int, object], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) is not signal.SIG_IGN:  # as in a background job
            signal.signal(number, handler)


def _read_ahead(words: Sequence[str], undo: ExitStack) -> ReadAhead | None:
    """Start on the gzipped image of a fit, which is nearly always its first word."""
    if words and words[0].lower().endswith(".nii.gz") and os.path.isfile(words[0]):
        return undo.enter_context(closing(ReadAhead(words[0])))
    return None


def _settled(ahead: ReadAhead, options: dict[str, Any]) -> ReadAhead | None:
    """Go on reading as the options say, or stop."""
    from dipy_design.io.images._grids import keep_masked

    alone = options.get("num_threads") == 1 or options.get("scheduler")
    if alone or ahead.path != options.get("input_files"):
        ahead.close()
        return None
    whole = options.get("repair_dark") or options.get("series")
    if options["mask_files"] and not whole:
        keep_masked(ahead, options["mask_files"])
    return ahead


def main(
    flow_name: str,
    argv: Sequence[str] | None = None,
    imported: Callable[[], None] = lambda: None,
) -> int:
    """Run a flow from the command line; return the exit status."""
    logger = logging.getLogger("dipy_design")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # µ and ² must not stop an ASCII console
            stream.reconfigure(errors="backslashreplace")
    with ExitStack() as undo:
        try:
            ahead = _read_ahead(sys.argv[1:] if argv is None else argv, undo)
            from dipy_design.workflows._arguments import parse

            options = parse(flow_name, argv)
            ahead = ahead and _settled(ahead, options)
            _start_logging(
                logger, options.pop("log_level"), options.pop("log_file", None), undo
            )
            own = ("force", "output_strategy", "mix_names")  # a Workflow's arguments
            settings = {name: options.pop(name) for name in own if name in options}
            flow = getattr(workflows, flow_name)(**settings)
            flow._read_ahead = ahead
            imported()
            flow.run(**options)
        except (ValueError, OSError, MemoryError) as error:
            message = " ".join(str(error).split()) or "there is not enough memory"
            logger.error("%s", message, exc_info=logger.isEnabledFor(logging.DEBUG))
            return 1
        except KeyboardInterrupt as stop:
            logger.error("interrupted")
            return 128 + int(stop.args[0] if stop.args else signal.SIGINT)
    return 0


def _command(flow_name: str) -> int:
    """An entry point. The process ends with it, so no garbage need be collected."""
    _on_signals(_stop_at_once)
    try:
        return main(flow_name, imported=partial(_on_signals, _stop))
    finally:
        _on_signals(_stop_at_once)
        gc.freeze()  # which saves 0.2 to 0.4 s
        for stream in filter(None, (sys.stdout, sys.stderr)):
            try:
                stream.flush()
            except OSError:  # a closed pipe, of which Python would complain at its exit
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


design_bids = partial(_command, "BidsFlow")
design_convert = partial(_command, "ConvertFlow")
design_dki = partial(_command, "DesignDkiFlow")
design_dki_fwe = partial(_command, "DesignDkiFweFlow")
design_dti = partial(_command, "DesignDtiFlow")
design_evaluate = partial(_command, "EvaluateFlow")
design_kopt = partial(_command, "DesignKoptFlow")
design_power = partial(_command, "PowerFlow")
design_qti = partial(_command, "DesignQtiFlow")
fit_dki_ais = partial(_command, "FitDkiAisFlow")
fit_dki_fwe = partial(_command, "FitDkiFweFlow")
fit_hot = partial(_command, "FitHotFlow")
fit_qti_iwlls = partial(_command, "FitQtiIwllsFlow")
