from typing import Annotated

import typer

from slotwise.cli.inputs import Slots, Source, load_source
from slotwise.cli.output import AsJson, layout_result, print_json, print_layout
from slotwise.errors import InputError, unknown


def optimize(
    source: Source,
    slots: Slots = None,
    fill: Annotated[bool, typer.Option("--fill", help="Fill every slot, even at a loss.")] = False,
    pin: Annotated[
        list[str] | None,
        typer.Option(metavar="PRODUCT=SLOT", help="Slots count from 0. Repeatable."),
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="PRODUCT", help="Repeatable.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print the layout with the highest expected revenue."""
    from slotwise import optimizer
    from slotwise.optimizer.rules import no_rules, with_pins

    market = load_source(source).market(slots=slots)

    def index(product: str) -> int:
        if product not in market.products:
            raise unknown("product", product, market.products)
        return market.products.index(product)

    rules, pins = no_rules(len(market.revenue), market.slots, fill), dict[int, int]()
    rules.free[[index(product) for product in exclude or ()]] = False
    for text in pin or ():
        product, _, slot = text.rpartition("=")
        if not slot.isdecimal() or not product:
            raise InputError(f"--pin takes PRODUCT=SLOT, not {text!r}.")
        if pins.setdefault(index(product), int(slot)) != int(slot):
            raise InputError(f"Product {product} is pinned to two slots.")
    if fill or pins or exclude:
        rules = with_pins(rules, pins, market.products.__getitem__, [])
        best = optimizer.best_under(rules, market.attraction, market.revenue)
    else:
        best = optimizer.optimize(market)
    if as_json:
        print_json(layout_result(market, best))
    else:
        print_layout(market, best)
