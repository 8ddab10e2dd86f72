"""The command line: argument parsing and terminal output, nothing more."""

import sys


def main() -> None:
    from asyncfl.cli.commands import app

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a terminal that lacks a character shows its code
    app(prog_name="asyncfl")
