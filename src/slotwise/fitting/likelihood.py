"""The joint fit of item effects, position effects and features."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from slotwise._arrays import Bools, Floats, Ints
from slotwise.errors import InputError, listing
from slotwise.fitting.diagnosis import note_limits, outside_option, usable_positions
from slotwise.fitting.groups import group_codes
from slotwise.fitting.kernels import Design
from slotwise.fitting.model import Curve, Model, Pairs, curve
from slotwise.fitting.newton import MAX_STEPS, Mode, Spread, find_mode, spread_at
from slotwise.fitting.objective import Objective
from slotwise.fitting.revenue import forecast, item_revenues
from slotwise.fitting.synergy import Synergy, fit_synergy, held_out_verdict
from slotwise.fitting.terms import Term, choose_terms, term_matrix
from slotwise.logs.names import plain
from slotwise.logs.pages import Pages

MAX_LINKS = 250_000_000  # items × (positions + feature columns)


def fit_likelihood(
    pages: Pages,
    item_effects: bool,
    no_purchase_share: float | None,
    slots: int | None,
    on_step: Callable[[], None],
) -> Model:
    included, assumed_share = outside_option(pages, no_purchase_share)
    usable, terms, items = usable_positions(pages), choose_terms(pages), len(pages.items)
    note_limits(pages, usable)
    if not (item_effects or terms):
        pages.findings.notes.append(
            "With no item effects and no features, all items count as alike."
        )
    if items * (len(usable) + len(terms)) > MAX_LINKS:
        raise InputError(
            f"Items × (positions + feature columns) is past the limit of {MAX_LINKS:,}."
        )
    revenue, features = item_revenues(pages), term_matrix(pages, terms)
    if item_effects:
        features = _with_dearness(features, pages, revenue)
    design = Design(
        *(pages.starts, pages.item, pages.slot, pages.chosen, features, included),
        synergy=np.empty((0, 0)),
        slots=len(usable),
        items=items if item_effects else 0,
        outside=float(assumed_share is None),
    )
    objective, first = Objective(design), int(usable.argmax())
    prior = _prior(pages.positions, design, first, groups=1)
    start = _start(objective, pages)
    _check_identified(objective, start, terms, pages.source)
    mode = find_mode(objective, prior, start, on_step=on_step)
    spread = spread_at(objective, prior, mode)
    converged = _note_convergence(pages, mode, spread, terms, usable)

    verdict = None
    if item_effects:
        verdict = held_out_verdict(objective, prior, mode, items)
        on_step()
        objective.evaluate(mode.parameters)
    general = verdict is not None and verdict.favours_general
    synergy = fit_synergy(objective, mode, items, refine=general)
    log_likelihood = mode.log_likelihood
    if general:
        objective.design = design._replace(synergy=synergy.factors())
        log_likelihood = objective.evaluate(mode.parameters)[0]

    slot_effects, weights, effects = np.split(mode.parameters, [design.slots, design.shared])
    effects = effects if item_effects else np.zeros(items)
    shown = np.bincount(pages.item)
    usual = np.array([np.bincount(pages.item, column) / shown for column in design.features.T])
    usual = usual.reshape(len(weights), items).T
    log_appeal = effects + usual @ weights
    effects = effects + usual[:, len(terms) :] @ weights[len(terms) :]
    if assumed_share is not None:
        slot_effects = slot_effects + _level(pages, log_appeal, slot_effects, assumed_share)
    appeal = np.exp(np.clip(log_appeal + slot_effects[first], -200, 200))
    # How each item's log attraction in the first position moves with the shared parameters.
    loading = -spread.response if item_effects else np.zeros((items, design.shared))
    loading[:, design.slots :] += usual
    loading[:, first] += 1.0
    own_variances = spread.item_variances if item_effects else np.zeros(items)
    variances = own_variances + np.einsum("ij,ij->i", loading @ spread.covariance, loading)
    pages.findings.counts["pages_without_purchase"] = _pages_without_purchase(pages)

    model = Model(
        method="likelihood",
        items=pages.items,
        appeal=appeal,
        revenue=revenue,
        log_likelihood=log_likelihood,
        converged=converged,
        pages=int(included.sum()),
        no_purchase_share=assumed_share,
        notes=pages.findings.notes,
        counts=pages.findings.counts,
        group_curves=_group_curves(pages, design, mode, usable) if pages.group else {},
        _source=Path(pages.source).name,
        _columns=pages.columns,
        _shown=shown,
        _appeal_errors=np.sqrt(np.maximum(variances, 0.0)),
        _item_effects=effects,
        _positions=pages.positions,
        _from_zero=pages.from_zero,
        _usable=usable,
        _slot_effects=slot_effects,
        _slot_errors=_errors_against(spread.covariance, first)[: design.slots],
        _pairs=_pairs(synergy, appeal, np.exp(slot_effects - slot_effects[first])),
        _terms=terms,
        _weights=weights[: len(terms)],
        _weight_errors=np.sqrt(np.abs(np.diag(spread.covariance)[design.slots :][: len(terms)])),
        _synergy_variance=synergy.variance if item_effects else 0.0,
        _verdict=verdict,
    )
    if not (item_effects and converged):  # without shrinkage, the winner's revenue would mislead
        return model
    values, vectors = np.linalg.eigh(spread.covariance)
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    draw = partial(_draw_errors, root, loading, own_variances, first)
    return replace(model, _forecast=forecast(model, pages, slots, draw))


def _with_dearness(features: Floats, pages: Pages, revenue: Floats) -> Floats:
    """Add each item's log price, so that item effects shrink toward what their price predicts.

    Otherwise a dear item that was seldom shown would pass for as appealing as a cheap one, and win
    every layout. A price among the user's features does this job already.
    """
    priced, column = revenue > 0, plain(pages.columns["price"] or "")
    has_price = any(plain(name) in (column, f"log{column}") for name in pages.features)
    if has_price or priced.sum() < 10 or np.ptp(revenue[priced]) == 0:
        return features
    logs, dearness = np.log(revenue[priced]), np.zeros(len(revenue))
    dearness[priced] = np.maximum((logs - logs.mean()) / logs.std(), -2.0)  # below that: typos
    return np.column_stack([features, dearness[pages.item]])


def _prior(positions: list[int], design: Design, first: int, groups: int) -> Floats:
    """The precision of the shared parameters. Without item effects it penalises nothing."""
    count = len(positions)
    prior = np.zeros((design.shared, design.shared))
    if design.items or groups > 1:
        # A weak random walk: it only steadies positions that were hardly ever chosen.
        steps = np.diff(np.eye(count), axis=0)
        walk = steps.T @ (steps / (0.1 + 2.0 * np.diff(np.log(positions)))[:, None])
        prior[: design.slots, : design.slots] = np.kron(np.eye(groups), walk + 1e-4 * np.eye(count))
        prior[design.slots :, design.slots :] = 0.04 * np.eye(design.shared - design.slots)
    if not design.outside:  # only differences matter, so this pins the level and changes no chance
        prior[first, first] += len(design.included)
    return prior


def _start(objective: Objective, pages: Pages) -> Mode:
    """Each slot's odds of being chosen, as if all items were alike."""
    design, parameters = objective.design, np.zeros(objective.size)
    shown = np.bincount(design.slot, minlength=design.slots)
    rates = (np.bincount(design.slot[design.chosen], minlength=design.slots) + 0.5) / (shown + 1.0)
    reference = (np.mean(pages.choices() == 0) + 1e-3) if design.outside else rates[0]
    parameters[: design.slots] = np.log(rates / reference)
    return Mode(parameters, item_variance=0.25)


def _check_identified(objective: Objective, start: Mode, terms: list[Term], source: str) -> None:
    """Refuse features whose effects no amount of this data could tell from the others'."""
    if not terms:
        return
    objective.evaluate(start.parameters)
    slots = objective.design.slots
    information = objective.curvature()[0][: slots + len(terms), : slots + len(terms)]
    among_slots = np.linalg.pinv(information[:slots, :slots], 1e-11, hermitian=True)
    links = information[slots:, :slots]
    values, vectors = np.linalg.eigh(information[slots:, slots:] - links @ among_slots @ links.T)
    if values[0] < 1e-10 * objective.chance.sum():
        names = [
            term.label for term, part in zip(terms, vectors[:, 0], strict=True) if abs(part) > 0.01
        ]
        cause = "does not vary within pages, or only with the position"
        if len(names) > 1:
            cause = "can be worked out from one another; leave one out"
        raise InputError(f"{source}: {listing(names)} {cause}, so no effect can be estimated.")


def _note_convergence(
    pages: Pages, mode: Mode, spread: Spread, terms: list[Term], usable: Bools
) -> bool:
    """An estimate on its way to infinity shows as a vast standard error."""
    errors = np.sqrt(np.abs(np.diag(spread.covariance)))
    names = [f"position {position}" for position in pages.positions] + [t.label for t in terms]
    matters = np.concatenate([usable, np.ones(len(terms), np.bool_)])
    if endless := [names[at] for at in np.flatnonzero((errors[: len(names)] > 100.0) & matters)]:
        pages.findings.notes.append(
            f"The fit did not converge: there is no finite estimate for {listing(endless)}. "
            "Such rows are never chosen, or always are."
        )
    elif not mode.converged:
        pages.findings.notes.append(
            f"The fit did not converge in {MAX_STEPS} steps. Do not rely on it."
        )
    return mode.converged and not endless


def _level(pages: Pages, log_appeal: Floats, slot_effects: Floats, share: float) -> float:
    """The log factor on all attractions at which `share` of the log's visitors choose nothing."""
    attraction = np.exp(np.clip(log_appeal, -200, 200))[pages.item]
    attraction *= np.exp(slot_effects)[pages.slot]
    totals = np.add.reduceat(attraction, pages.starts[:-1])
    totals = totals[:: 1 + len(totals) // 20_000]
    low, high = -250.0, 250.0
    while high - low > 1e-9:
        middle = (low + high) / 2
        too_few_buy = np.mean(1.0 / (1.0 + totals * np.exp(middle))) > share
        low, high = (middle, high) if too_few_buy else (low, middle)
    return low


def _pages_without_purchase(pages: Pages) -> int:
    count = int((pages.choices() == 0).sum())
    return count // len(pages.positions) if pages.columns["page"] is None else count


def _errors_against(covariance: Floats, first: int) -> Floats:
    variances = np.diag(covariance) + covariance[first, first] - 2.0 * covariance[first]
    return np.asarray(np.sqrt(np.maximum(variances, 0.0)))


def _pairs(synergy: Synergy, appeal: Floats, effects: Floats) -> Pairs:
    item, slot = np.nonzero(synergy.expected)
    exposure = synergy.expected[item, slot] / np.maximum(appeal[item] * effects[slot], 1e-30)
    return Pairs(
        item, slot, synergy.wins[item, slot].astype(np.float32), exposure.astype(np.float32)
    )


def _draw_errors(
    root: Floats,
    loading: Floats,
    own_variances: Floats,
    first: int,
    items: Ints,
    count: int,
    generator: np.random.Generator,
) -> tuple[Floats, Floats]:
    shared, variances = generator.standard_normal((count, len(root))) @ root.T, own_variances[items]
    # The fitted appeals add up to the observed choices, so they are means and not medians.
    own = generator.standard_normal((count, len(items))) * np.sqrt(variances) - variances / 2
    return own + shared @ loading[items].T, shared - shared[:, [first]]


def _group_curves(pages: Pages, design: Design, mode: Mode, usable: Bools) -> dict[str, Curve]:
    """Refit with an effect for each group and position, and the same items and features."""
    codes, names = group_codes(pages)
    count, first = design.slots, int(usable.argmax())
    grouped = design._replace(slot=codes * np.int32(count) + design.slot, slots=count * len(names))
    objective, prior = Objective(grouped), _prior(pages.positions, grouped, first, len(names))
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
            logs, errors = found.parameters[own], _errors_against(covariance, own[0])[own]
            curves[name] = curve([pages.positions[slot] for slot in slots], logs - logs[0], errors)
    return curves
