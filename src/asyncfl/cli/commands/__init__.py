"""One module a command, holding a function or a Typer of the same name.

Each keeps its heavy imports inside the function, so that every command starts fast.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated

import typer

import asyncfl

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

for _name in sorted((module.name for module in iter_modules(__path__)), key=lambda name: name != "run"):
    _command = getattr(import_module(f"{__name__}.{_name}"), _name)
    if isinstance(_command, typer.Typer):
        app.add_typer(_command, name=_name)
    else:
        app.command(context_settings=getattr(_command, "context_settings", None))(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"asyncfl {asyncfl.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Federated learning on asyncio."""
