"""A progress bar on standard error, for work that turns out to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE = 1.0  # seconds before a bar appears
_LINE_EVERY = 15.0  # seconds between lines, where there is no terminal to redraw


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[float, float], None]]:
    """Yields a function to call with the work done, and the work in all."""
    started = last_line = time.monotonic()
    bar: Any = None
    with ExitStack() as stack:

        def advance(done: float, total: float) -> None:
            nonlocal bar, last_line
            now = time.monotonic()
            if not shown or now - started < _PATIENCE:
                return
            if bar is None:
                bar = _new_bar(label, stack)
            bar.update(bar.task_ids[0], completed=done, total=total)
            if bar.disable and done and now - last_line > _LINE_EVERY:
                last_line = now
                bar.console.print(f"{label}: {done / total:.0%}", markup=False, highlight=False)

        yield advance


def _new_bar(label: str, stack: ExitStack) -> Any:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    drawn = console.is_terminal or console.is_jupyter
    bar = Progress(console=console, transient=True, disable=not drawn, redirect_stdout=False)
    bar.add_task(label)
    return stack.enter_context(bar) if drawn else bar
