"""A row for each choice and a column for each alternative, which is refused with the remedy."""

import re
from collections import Counter

from slotwise.errors import InputError, listing
from slotwise.logs.names import AUTO, column_for, named, plain
from slotwise.logs.options import LogOptions
from slotwise.logs.table import Table
from slotwise.logs.values import rough_numbers


def refuse(table: Table, options: LogOptions) -> None:
    columns = table.columns
    if options.item is not AUTO or plain(column_for(table.name, columns, "item") or "id") != "id":
        return
    given = [options.chosen] if isinstance(options.chosen, str) else []
    choice = named(columns, *given, "choice", "chosen", "selected", "depvar", "clicked", "mode")
    parts = {c: re.findall(r"[^\W\d_]+|\d+", c.lower()) for c in columns if c != choice}
    words = Counter(word for found in parts.values() if len(found) > 1 for word in set(found))
    repeated = {word for word, count in words.items() if count > 1} - {"id"}
    spread = [column for column, found in parts.items() if repeated & set(found)]
    if not (choice and spread):
        return
    cells = table.sample([choice])[choice].drop_nulls()
    if 10 * (~rough_numbers(cells).is_in([0.0, 1.0]).fill_null(False)).sum() > len(cells):
        raise InputError(
            f"{table.name} is in wide form: a row for each choice, and columns for each "
            f"alternative ({listing(spread, 4)}). slotwise needs long form, with a row for each, "
            "such as page,item,chosen,time / 1,rail,0,71 / 1,car,1,63. Polars' unpivot or pandas' "
            "wide_to_long makes it."
        )
