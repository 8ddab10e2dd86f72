"""The command line: argument parsing and terminal output, nothing more."""

import gc
import sys


def main() -> None:
    gc.disable()  # collecting among imports finds nothing, and slows both the start and the exit
    import asyncfl.config  # noqa: F401  (here for pydantic, the slowest of them)
    from asyncfl.cli.commands import app

    gc.freeze()
    gc.enable()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a terminal that lacks a character shows its code
    app(prog_name="asyncfl")
