"""The `torchspde` command. Nothing heavy is imported until the settings have been read."""

import importlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchspde.cli import config, flags, launch, resuming, yaml_text
from torchspde.cli.options import Unchosen
from torchspde.errors import DivergenceError, ReplayError, TorchSPDEWarning

__all__ = ["main"]

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class _Terminated(BaseException):
    """SIGTERM, while no run is there to be saved."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default the one in `sys.argv`. Returns the exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal without Greek must not end a run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _clean_termination():
            return _run(sys.argv[1:] if argv is None else argv)
    except _Terminated:
        print("torchspde: terminated.", file=sys.stderr)
        return 128 + signal.SIGTERM
    except SystemExit as stop:  # how the parser ends after --help
        return stop.code if isinstance(stop.code, int) else FAILED
    except KeyboardInterrupt:
        print("torchspde: interrupted.", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, DivergenceError, ReplayError, MemoryError, OSError) as error:
        if os.environ.get("TORCHSPDE_TRACEBACK"):
            raise
        message = " ".join(str(error).split()) or "There is not enough memory for this run."
        print(f"torchspde: error: {message}", file=sys.stderr)
        return _code(error)


def _code(error: Exception) -> int:
    return BAD_INPUT if isinstance(error, ValueError) else FAILED


@contextmanager
def _clean_termination() -> Iterator[None]:
    """Let SIGTERM tidy the folder as Ctrl-C does, and put all handlers back afterwards."""

    def terminate(number: int, frame: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, *launch.WARNINGS)}
    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _run(argv: Sequence[str]) -> int:
    command, given = flags.parse(argv)
    path, overwrite = given.pop("config", None), given.pop("overwrite", False)
    print_only, resume = given.pop("print_config", False), given.pop("resume", False)
    if resume:
        settings, source = resuming.resolve(command, path, given, resume)
    else:
        settings, source = config.resolve(command, path, given), None
    unchosen = {key: str(value) for key, value in settings.items() if isinstance(value, Unchosen)}
    settings |= unchosen  # configs and checkpoints hold plain text
    if print_only:
        unicode = (sys.stdout.encoding or "utf").lower().startswith("utf")
        print(yaml_text.dump(config.nested(settings), unicode), end="")
        return 0
    if "out" not in settings:  # it only prints
        return importlib.import_module(f"{__name__}.{command.name}").run(settings)
    from torchspde.cli import accelerator
    from torchspde.cli.output import Output

    first = launch.place(settings).rank == 0
    if first and source is not None and not source.exists():
        if resume is not True:
            raise ValueError(f"There is no checkpoint {source}. Check the path after --resume.")
        print(f"torchspde: note: there is no {source} yet, so the run starts.", file=sys.stderr)
    output = Output(command.name, settings.pop("out"), overwrite, path, source, writes=first)
    if first and (
        note := accelerator.note(settings[accelerator.KEY], accelerator.KEY not in unchosen)
    ):
        print(f"torchspde: note: {note}", file=sys.stderr)
    try:
        with output, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TorchSPDEWarning)
            code = importlib.import_module(f"{__name__}.{command.name}").run(settings, output)
    except Exception as error:
        if first or not getattr(error, "on_all_ranks", False) or isinstance(error, ConnectionError):
            raise
        return _code(error)  # the first rank reports it
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if first and message not in output.reported:
            print(f"torchspde: warning: {message}", file=sys.stderr)
    return code
