"""A command's options as a TOML file, which `fit --out` writes and `--options` reads."""

import json
import os
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from clustered_mdp.common.checks import unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import atomic, existing

FILE = "options.toml"
_PATHS, _OF_ONE_RUN = ("data", "out"), ("out", "overwrite", "json", "saved")


def _read(context: typer.Context, path: Path | None) -> None:
    """The file gives the defaults, so the command line has the last word."""
    if path is None:
        return
    try:
        content = tomllib.loads(existing(path).read_bytes().decode("utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    commands = context.find_root().command.commands.values()  # type: ignore[attr-defined]
    known = {each.name: each for command in commands for each in command.params}
    known |= {each.name: each for each in context.command.params}
    context.default_map = {}
    for key, value in content.items():
        if (name := key.replace("-", "_")) not in known:
            raise unknown(f"option, as in {path},", key, known)
        values = value if isinstance(value, list) else [value]
        if any(isinstance(x, dict | list) for x in values) or (
            len(values) != 1 and not known[name].multiple
        ):
            raise InputError(f"In {path}, {key} must be one value, as on the command line.")
        texts = [str(path.parent / str(x) if name in _PATHS else x) for x in values]
        context.default_map[name] = texts if known[name].multiple else texts[0]


Saved = Annotated[
    Path | None,
    typer.Option("--options", help="A TOML file of these options.", callback=_read, is_eager=True),
]


def was_given(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def write(context: typer.Context, path: Path, overwrite: bool) -> None:
    """The table's path is relative to the file. JSON's values are TOML's too."""
    given: dict[str, Any] = {
        each.name: context.params[each.name]
        for each in context.command.params
        if each.name and each.name not in _OF_ONE_RUN and was_given(context, each.name)
    }
    given["data"] = Path(
        os.path.relpath(Path(given["data"]).resolve(), path.parent.resolve())
    ).as_posix()
    lines = (f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in given.items())
    with atomic(path, overwrite) as draft:
        draft.write_text("".join(lines), encoding="utf-8")
