"""`simulate`, when its source is an export of orders."""

from pathlib import Path

from slotwise._arrays import whole_number
from slotwise._progress import progress_bar
from slotwise.cli.inputs import prepare_folder
from slotwise.cli.output import print_json, print_table
from slotwise.experiments.seasons.history import PAST_DAYS, read_history
from slotwise.experiments.seasons.runs import VIEWS_A_DAY, play_seasons, result_of
from slotwise.experiments.seasons.shop import kinds_for
from slotwise.reports.seasons import HEADER, about, result_rows, write_seasons

_MOST_RUNS = 100


def simulate_orders(
    source: str,
    out: Path,
    *,
    horizon: int | None,
    runs: int | None,
    seed: int,
    workers: int | None,
    day_first: bool | None,
    as_json: bool,
) -> None:
    seed, runs = whole_number("seed", seed, 0), 1 if runs is None else runs
    seeds = range(seed, seed + whole_number("runs", runs, most=_MOST_RUNS))
    history = read_history(source, day_first)
    days = len(history.shares) - PAST_DAYS
    if horizon is not None:
        days = min(days, -(-whole_number("horizon", horizon) // VIEWS_A_DAY))
    prepare_folder(out)
    with progress_bar("Simulating") as advance:
        earnings = play_seasons(history, kinds_for(history), seeds, days, advance, workers)
    written, notes = write_seasons(history, earnings, out), about(history, earnings)
    if as_json:
        lists = {
            kind: {name: result_of(own, name)._asdict() for name in own}
            for kind, own in earnings.items()
        }
        print_json({"days": days, "runs": runs, "seed": seed, "notes": notes, "lists": lists})
        return
    print(*notes, "\nRevenue ÷ the shop's own order's:\n", sep="\n")
    print_table(HEADER, result_rows(earnings))
    print(f"\nWrote {written[0]} and {written[1]}")
