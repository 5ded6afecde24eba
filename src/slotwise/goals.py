"""What a placement may be asked to maximise, and what each such goal needs."""

from typing import NamedTuple


class Goal(NamedTuple):
    name: str
    is_money: bool = False  # so a sale counts by its size
    needs_costs: bool = False
    needs_sale: bool = True  # if not, a click is enough


# A policy's saved state has its goal's place in this table.
GOALS = {
    goal.name: goal
    for goal in (
        Goal("revenue", is_money=True),
        Goal("margin", is_money=True, needs_costs=True),
        Goal("purchases"),
        Goal("clicks", needs_sale=False),
    )
}
