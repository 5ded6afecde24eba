"""The constants in a UCB policy's bonus: those of its proof, or 1 for each."""

from slotwise.errors import unknown

CONSTANTS = ("printed", "unit")


def constant(printed: float, constants: str) -> float:
    if not isinstance(constants, str) or constants not in CONSTANTS:
        raise unknown("value of constants", constants, CONSTANTS)
    return printed if constants == "printed" else 1.0
