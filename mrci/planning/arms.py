"""A selection for each arm: from everyone to those who got it."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from mrci.errors import DataWarning, MrciError, counted, quoted
from mrci.formula import Terms, quote
from mrci.inputs.arms import Arms
from mrci.inputs.layout import Layout
from mrci.inputs.roles import Roles
from mrci.models.sample import ARM, Subset
from mrci.notices import Notices
from mrci.planning import columns as gaps
from mrci.planning.path_builder import PathBuilder
from mrci.planning.randomisation import check_baseline
from mrci.selection.selection import Wording


def through_arms(
    roles: Roles,
    layout: Layout,
    path: PathBuilder,
    order: Sequence[str],
    treated: int | None,
    notices: Notices,
) -> tuple[list[PathBuilder], list[str]]:
    """Each arm's path, and the columns to select on within it.

    A confounder must be known at the arm's selection, so its gaps come first.
    """
    arms, own = layout.arms, roles.unknown_ahead
    assert arms is not None
    _check_arms(roles, arms, treated, notices)
    if changing := [c for c in roles.confounders if c not in layout.steady(roles.model_columns)]:
        raise MrciError(
            f"treatment= uses {quoted(changing)}, which changes over visits. A treatment is given "
            "at baseline, so use its value then, as a column of its own."
        )
    varying = layout.schedule.varying if layout.schedule else ()
    if later := [c for c in roles.terms.columns if c in varying and c not in own]:
        notices.warn(
            f"The formula has {quoted(later)}, which changes over visits. If the treatment can "
            "affect it, holding it fixed removes part of the effect, and can bias the rest. Use "
            "its value at baseline.",
            DataWarning,
        )
    before = [c for c in order if c in roles.confounders or c in roles.terms.columns]
    if isinstance(roles.request.order, list | tuple) and list(order[: len(before)]) != before:
        raise MrciError(
            f"With treatment=, order= must start with {quoted(before)}, since the arms are "
            "compared given those. Move them to the front."
        )
    after = [name for name in order if name not in before]
    columns = tuple(name for name in path.known.columns if name not in own)
    as_factor = Terms.of_columns([], "").by(arms.column)
    path = replace(path, known=replace(path.known, columns=columns, unasked=(as_factor,)))
    path = gaps.select_columns(path, before, None, notices)
    _describe_confounding(roles, layout, path, after, treated, notices)
    # A response without gaps is still unknown in the other arms, until its own selection.
    after += [] if layout.schedule else [name for name in own if name not in after]
    # What only the gaps' propensities use may follow the treatment, so the arms need not share it.
    earlier = {*roles.terms.columns, *_adjusted_for(roles)}
    of_gaps = {c for link in roles.propensity.values() for c in link.side.terms.columns} - earlier
    return list(_select_arms(path, arms, treated, of_gaps)), after


def _check_arms(roles: Roles, arms: Arms, treated: int | None, notices: Notices) -> None:
    name, written = arms.column, quote(arms.column)
    if roles.request.by == name:
        raise MrciError(
            f'by="{name}" is the treatment, and each arm has its own interval already. Leave out '
            'by=. To cover those who got the treatment, pass target="treated".'
        )
    use = roles.terms.using([name]).text.removeprefix("~ ")
    if len(arms.labels) > 2 and arms.values.levels is None and use == written:
        notices.warn(
            f'The treatment "{name}" has {len(arms.labels)} arms, but the formula takes it as a '
            f"number and fits one slope through them. For each arm's effect write "
            f"factor({written}); if the slope is what you want, write I({written}).",
            DataWarning,
        )
    contrasts = r"(, *(Treatment|Sum|Helmert|Diff|Poly|contr\.\w+)(\(\))?)?"
    plain = rf"(factor|as\.factor|ordered|C)\({re.escape(written)}{contrasts}\)"
    is_sorted = use == written or re.fullmatch(plain, use)
    if treated is not None and is_sorted and arms.may_be_untreated(treated):
        label = arms.labels[treated]
        notices.warn(
            f'target="treated" takes {arms.name(treated)} to be the treated arm, because it sorts '
            f'last. If it is the comparison, write relevel({written}, ref="{label}") instead; if '
            f'not, relevel({written}, ref="{arms.labels[0]}") says so.',
            DataWarning,
        )


def _adjusted_for(roles: Roles) -> list[str]:
    """The columns of the models that make the arms alike."""
    sides = [side for chain in roles.outcome.values() for link in chain for side in link.sides]
    used = [c for side in [*sides, roles.balance] if side for c in side.terms.columns]
    return list(dict.fromkeys([*roles.confounders, *used]))


def _describe_confounding(
    roles: Roles,
    layout: Layout,
    path: PathBuilder,
    after: Sequence[str],
    treated: int | None,
    notices: Notices,
) -> None:
    arms = layout.arms
    assert arms is not None
    used = _adjusted_for(roles)
    adjusted = [c for c in used if c in path.known.columns and c != arms.column]
    claim = f'Nothing unmeasured confounds: "{arms.column}" is as good as randomised'
    if adjusted and roles.confounders:
        claim += f" given {quoted(adjusted, 12)}. All were measured before treatment"
    elif adjusted:
        claim += f". The adjustment uses {quoted(adjusted, 12)}, measured before treatment"
    notices.assume(f"{claim}.")
    if not roles.confounders:
        names = dict.fromkeys([*roles.terms.columns, *used])
        earlier = [c for c in names if c in path.known.columns and c != arms.column]
        check_baseline(roles, path.sample, earlier, notices)
    unused = [c for c in used if c in (*after, *layout.stand_ins) and c not in roles.unknown_ahead]
    if unused and roles.confounders:
        notices.warn(
            f"{quoted(unused)} has gaps, so the arms are not fully adjusted for it. If it "
            "confounds, list it in treatment= too.",
            DataWarning,
        )
    if treated is not None:
        count = counted(int((path.sample.column(ARM) == treated).sum()), "unit")
        notices.note(
            f'target="treated" takes {arms.name(treated)} ({count}) to be the treated arm: the '
            "last that is not the formula's reference. To choose another, recode the column or "
            "use relevel() in the formula."
        )


def _select_arms(
    path: PathBuilder, arms: Arms, treated: int | None, later: Collection[str]
) -> Iterator[PathBuilder]:
    """With a `treated` arm, the others are weighted to stand for it.

    The `later` columns are known only once the arm is.
    """
    target = None if treated is None else Subset(equals=(ARM, treated))
    known = path.known
    for arm, label in enumerate(arms.labels):
        inside = replace(
            known,
            columns=tuple(name for name in known.columns if name != arms.column),
            fixed=(*known.fixed, arms.column),
            view=known.view + arms.view(arm),
            unasked=(),
        )
        ahead = replace(inside, columns=tuple(c for c in inside.columns if c not in later))
        chosen = replace(path, known=ahead).select(
            arms.name(arm),
            Subset(equals=(ARM, arm)),
            wording=Wording("in the arm", "in other arms", f"row with {arms.name(arm)}"),
            target=target,
            level=arm,
            target_level=treated or 0,
            is_arm=True,
            listed=True,
        )
        yield replace(
            chosen,
            known=inside,
            view=arms.view(arm),
            labels=((arms.column, label),),
            population=target,
        )
