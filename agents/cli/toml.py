"""A command's options as a TOML file, which `fit --out` writes and `--options` reads."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import existing, parse_toml

FILE = "options.toml"

# These paths are relative to the file, so that a project's folder can move.
_PATH_OPTIONS = ("data", "out")
# These concern one run and not the analysis, so they are not written.
_OPTIONS_OF_ONE_RUN = ("out", "overwrite", "json", "saved")


def _known_options(context: typer.Context) -> dict[str, Any]:
    """Return every command's options by name, since one file may serve several commands."""
    commands = context.find_root().command.commands.values()  # type: ignore[attr-defined]
    known = {}
    # The running command comes last, so that its own meaning of a name prevails.
    for command in [*commands, context.command]:
        for parameter in command.params:
            known[parameter.name] = parameter
    return known


def _as_typed(key: str, value: Any, parameter: Any, path: Path) -> str | list[str]:
    """Return the file's value as it would be typed, so that it gets the command line's checks."""
    values = value if isinstance(value, list) else [value]
    is_nested = any(isinstance(item, dict | list) for item in values)
    if is_nested or (len(values) != 1 and not parameter.multiple):
        raise InputError(f"In {path}, {key} must be one value, as on the command line.")
    texts = [str(item) for item in values]
    if parameter.name in _PATH_OPTIONS:
        if any("\0" in text for text in texts):
            raise InputError(f"In {path}, {key} holds a null character, which no path may.")
        texts = [str(path.parent / text) for text in texts]
    return texts if parameter.multiple else texts[0]


def _read(context: typer.Context, path: Path | None) -> None:
    """Take the file's options as the defaults, so that the command line has the last word."""
    if path is None:
        return
    content = parse_toml(existing(path).read_bytes(), path)
    known = _known_options(context)
    defaults = {}
    for key, value in content.items():
        name = key.replace("-", "_")
        if name not in known:
            raise unknown(f"option, as in {path},", key, known)
        defaults[name] = _as_typed(key, value, known[name], path)
    context.default_map = defaults


# It is eager, so that the file is read before any other option looks for its default.
Saved = Annotated[
    Path | None,
    typer.Option("--options", help="A TOML file of these options.", callback=_read, is_eager=True),
]


def was_given(context: typer.Context, name: str) -> bool:
    """Say whether the user set an option, on the command line or in a file."""
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def text(context: typer.Context, path: Path) -> str:
    """Return the options that the user gave to the running command, for a file at `path`."""
    given: dict[str, Any] = {}
    for parameter in context.command.params:
        name = parameter.name
        if name and name not in _OPTIONS_OF_ONE_RUN and was_given(context, name):
            given[name] = context.params[name]
    relative_data = os.path.relpath(Path(given["data"]).resolve(), start=path.parent.resolve())
    given["data"] = Path(relative_data).as_posix()

    # JSON spells texts, numbers, booleans and lists as TOML does.
    lines = [f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in given.items()]
    return "".join(lines)
