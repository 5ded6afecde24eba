"""What an effect is told of one product on one page."""

from typing import NamedTuple


class Showing(NamedTuple):
    at: int  # among the candidates
    item: int
    slot: int
    won: float  # 1 or 0; or −1, if a win is taken back
    chance: float  # of that, as it was predicted
    weight: float  # of what happened
    share: float  # of all the product's expected wins so far, this showing included
    surprise: float  # weight · won − share · all its wins, which does not depend on its appeal
