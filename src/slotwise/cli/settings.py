"""A flag for each of a placement's settings."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from slotwise.live.settings import ABOUT, DEFAULTS, SERVICE_DEFAULTS

_TYPES = {"whole": int, "caps": int, "real": float, "flag": bool, "names": list[str]}


def with_setting_flags(command: Callable[..., None]) -> Callable[..., None]:
    """They take the place of its `**settings`, where one that was left out is None."""
    *own, _ = inspect.signature(command).parameters.values()
    flags = [_flag(name) for name, about in ABOUT.items() if about.has_flag]
    command.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    command.__annotations__ |= {flag.name: flag.annotation for flag in flags}
    return command


def _flag(name: str) -> inspect.Parameter:
    about, default, word = ABOUT[name], (DEFAULTS | SERVICE_DEFAULTS)[name], name.replace("_", "-")
    spelling, text = f"--{word}", about.text
    if about.kind == "flag":
        spelling, default = f"--{word}/--no-{word}", word if default else f"no-{word}"
    elif about.kind == "names":
        spelling, text = spelling.removesuffix("s"), f"{text} Repeatable."
    elif about.choices:
        text += f" One of {', '.join(about.choices)}."
    text += "" if default in (None, ()) else f" [default: {default}]"
    metavar = "NAME" if about.kind == "names" else about.metavar
    option = typer.Option(spelling, metavar=metavar, help=text, rich_help_panel="Settings")
    kind: Any = _TYPES.get(about.kind, str)
    annotation: Any = Annotated[kind | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
