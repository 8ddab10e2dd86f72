"""`asyncfl launch`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from asyncfl.cli.display import displaying
from asyncfl.cli.exits import exit_on_error, interrupt_on_sigterm


def launch(
    script: Annotated[Path, typer.Argument(metavar="SCRIPT", help="A PTB-FLA program.")],
    nodes: Annotated[int, typer.Argument(metavar="N", help="The federation's size.")],
    ids: Annotated[str, typer.Argument(metavar="id", help="The word id for all the nodes, or a range such as 5-7.")],
    arguments: Annotated[list[str] | None, typer.Argument(metavar="ARG", help="Passed on to each.")] = None,
    no_terminal: Annotated[
        bool, typer.Option("--no_terminal", help="Changes nothing: all output always comes to this terminal.")
    ] = False,
    silent: Annotated[bool, typer.Option("--silent", help="Hide the programs' standard output.")] = False,
) -> None:
    """Start a PTB-FLA program: `python SCRIPT N k ARG...` for each node k."""
    from asyncfl.launch.scripts import choose_ids, run_script

    with exit_on_error(), displaying(as_json=False) as display:

        def show(line: dict[str, Any]) -> None:
            if not (silent and line["stream"] == "stdout"):
                display(line)

        interrupt_on_sigterm()
        run_script(script, nodes, choose_ids(nodes, ids), arguments or [], show)


vars(launch)["context_settings"] = {"ignore_unknown_options": True}  # they are the program's
