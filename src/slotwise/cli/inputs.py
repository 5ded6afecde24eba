"""Arguments that several commands share."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from slotwise.errors import InputError, missing_extra, unknown

if TYPE_CHECKING:
    from slotwise.experiments.sweep import Runner
    from slotwise.market import MarketSource

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="A model.json, a market as JSON, a table of attractions, hotels, or example-N.",
    ),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")]
Slots = Annotated[int | None, typer.Option(metavar="K", help="Use only the first K positions.")]
Seed = Annotated[int, typer.Option(help="Results depend on this alone.")]
Workers = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Threads. [default: every core]")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
]


def load_source(source: str) -> "MarketSource":
    from slotwise.bundled import NAMES
    from slotwise.experiments.shops import SHOPS
    from slotwise.market import Market

    path = Path(source)
    try:
        if not path.exists() or (source in NAMES and path.is_dir()):
            if source in NAMES:
                return Market.named(source)
            if path.suffix or len(path.parts) > 1:
                raise InputError(f"Cannot read {source}: No such file or directory.")
            if source in SHOPS:
                raise InputError(f"{source} is a shop, which only simulate takes.")
            raise unknown("file or market", source, [*NAMES, *SHOPS])
        if path.is_dir():
            path /= "model.json"
        start = b""
        if path.is_file() or not path.exists():  # a pipe can be read only once
            with path.open("rb") as file:
                start = file.read(4096).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n\t")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if _is_one_json_object(start):
        return _from_json(path)
    from slotwise.logs.attractions import read_attractions

    return read_attractions(path)


def _is_one_json_object(start: bytes) -> bool:
    """JSON Lines starts its second line with a brace too."""
    lines = start.split(b"\n", 2)
    return start.startswith(b"{") and not (len(lines) > 1 and lines[1].startswith(b"{"))


def _from_json(path: Path) -> "MarketSource":
    from slotwise._files import read_json
    from slotwise.market import Market

    content = read_json(path)
    if "format" in content:
        from slotwise.fitting.model import as_model
        from slotwise.fitting.model_file import from_content

        return as_model(from_content(content, str(path)))
    labels = {
        name: content[name]
        for name in ("products", "positions")
        if isinstance(content.get(name), list)
    }
    if {"attraction", "revenue"} <= content.keys():
        return Market(content["attraction"], content["revenue"], name=path.stem, **labels)
    if {"appeal", "position_effects", "revenue"} <= content.keys():
        parts = content["appeal"], content["position_effects"], content["revenue"]
        return Market.multiplicative(*parts, name=path.stem, **labels)
    raise InputError(
        f"{path} is not a model or a market. A market has 'revenue', and either 'attraction' or "
        "both 'appeal' and 'position_effects'."
    )


def pair(option: str, text: str, form: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise InputError(f"{option} takes {form}, not {text!r}.")
    return name, value


def prepare_folder(folder: Path) -> None:
    """Fail before the work, and not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write to the folder {folder}: {cause}.") from None


@contextmanager
def sweep_in(folder: Path, workers: int | None, scheduler: str | None) -> Iterator["Runner"]:
    """A runner whose finished runs stay in `folder` until the whole sweep is done."""
    from slotwise.experiments.sweep import Journal, Runner

    if (folder / "model.json").exists() and (folder / "report.html").exists():
        kept = folder / "fit-report.html"
        if b"about your slots</title>" in (folder / "report.html").read_bytes()[:2000]:
            (folder / "report.html").replace(kept)
            typer.echo(f"Note: The fit's report is now {kept}.", err=True)
    prepare_folder(folder)
    sys.path.append("")  # your_module:YourClass may be in the current folder
    journal = Journal(folder / "unfinished.jsonl")
    if len(journal):
        typer.echo(f"Resuming: {len(journal):,} finished runs are in {journal.path}.", err=True)
    with ExitStack() as stack:
        yield Runner(
            workers, stack.enter_context(_client(scheduler)) if scheduler else None, journal
        )
    journal.path.unlink(missing_ok=True)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    try:
        return Client(address, timeout=10)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler at {address}: {error}") from None
