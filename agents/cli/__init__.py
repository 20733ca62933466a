"""The `clustered-mdp` command. Commands import what they need when they run, so help is quick."""

import sys
import warnings
from typing import Annotated, Any

import typer

from agents.cli import analyse, simulate
from clustered_mdp import __version__

app = typer.Typer(
    help="Offline reinforcement learning for subjects who come in clusters.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    analyse.example,
    analyse.fit,
    analyse.effects,
    analyse.recommend,
    analyse.evaluate,
    simulate.collect,
    simulate.benchmark,
    simulate.plot,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"clustered-mdp {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _show_warning(message: Any, *details: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)


def main() -> None:
    """Run the command, and answer a user's mistake with its message alone."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            app(prog_name="clustered-mdp")
        except (ValueError, OSError, ImportError, MemoryError) as error:
            typer.echo(
                f"Error: {str(error) or 'There is not enough memory. Use less data.'}", err=True
            )
            sys.exit(1)
