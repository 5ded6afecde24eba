"""Position curves for groups of rows, such as devices or star classes."""

from collections.abc import Iterator

import numpy as np

from slotwise._arrays import Bools
from slotwise.errors import InputError
from slotwise.fitting.fitted import Curve, curve
from slotwise.fitting.kernels import Design
from slotwise.fitting.newton import Mode, find_mode, spread_at
from slotwise.fitting.objective import Objective
from slotwise.fitting.posterior import errors_against
from slotwise.fitting.stages import choice_prior
from slotwise.logs.pages import Pages
from slotwise.logs.prices import Codes

MAX_GROUPS = 12


def group_codes(pages: Pages) -> tuple[Codes, list[str]]:
    """Each row's group, and the groups' names. Rows with no value are a group of their own."""
    assert pages.group is not None
    codes, labels = pages.group
    used = np.bincount(codes + 1, minlength=len(labels) + 1) > 0
    if used.sum() > MAX_GROUPS:
        raise InputError(
            f"{pages.source}: column {pages.columns['by']!r} has {used.sum():,} values; "
            f"the limit for position curves is {MAX_GROUPS}."
        )
    names = [name for name, is_used in zip(["(missing)", *labels], used, strict=True) if is_used]
    return (np.cumsum(used, dtype=np.int32) - 1)[codes + 1], names


def group_rows(pages: Pages) -> Iterator[tuple[str, Bools]]:
    if pages.group is not None:
        codes, names = group_codes(pages)
        for code, name in enumerate(names):
            yield name, codes == code


def group_curves(pages: Pages, design: Design, mode: Mode, usable: Bools) -> dict[str, Curve]:
    """Refit with an effect for each group and position, and the same items and features."""
    codes, names = group_codes(pages)
    count, first = design.slots, int(usable.argmax())
    grouped = design._replace(slot=codes * np.int32(count) + design.slot, slots=count * len(names))
    objective, prior = Objective(grouped), choice_prior(pages.positions, grouped, first, len(names))
    start = np.concatenate([np.tile(mode.parameters[:count], len(names)), mode.parameters[count:]])
    found = find_mode(objective, prior, Mode(start, mode.item_variance), learn_variance=False)
    if not found.converged:
        pages.findings.notes.append("The groups' position curves did not converge.")
    covariance, curves = spread_at(objective, prior, found).covariance, {}
    rows = np.bincount(grouped.slot, minlength=grouped.slots).reshape(len(names), count)
    for group, name in enumerate(names):
        slots = np.flatnonzero(usable & (rows[group] > 0))
        if len(slots):
            own = group * count + slots
            logs, errors = found.parameters[own], errors_against(covariance, own[0])[own]
            curves[name] = curve([pages.positions[slot] for slot in slots], logs - logs[0], errors)
    return curves
