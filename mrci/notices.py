"""What a fit has to tell the user. Warnings are raised, and kept for the summary to repeat."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mrci.errors import MrciWarning, quoted, warn
from mrci.rules import WARNINGS, FiredRule


@dataclass
class Notices:
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    fired: list[FiredRule] = field(default_factory=list)
    is_silent: bool = False  # For a resample, in which nothing is cause for a warning.
    # For each cause: its first warning, and the places in which it has been met.
    causes: dict[Hashable, tuple[str, tuple[str, ...]]] = field(default_factory=dict)
    # The regions without a kept unit that have been warned of, by the selection's label.
    regions: dict[str, Any] = field(default_factory=dict)

    def fire(self, rule: str, **facts: Any) -> None:
        """Records that a rule of `mrci.rules` changed how the result is made."""
        message = self.record(rule, **facts)
        if rule in WARNINGS:
            self.warn(message, WARNINGS[rule])
        else:
            self.note(message)

    def record(self, rule: str, **facts: Any) -> str:
        """As `fire`, but leaves the telling to the caller."""
        if (fired := FiredRule(rule, facts)) not in self.fired:
            self.fired.append(fired)
        return fired.message

    def warn_once(
        self, cause: Hashable, place: str, message: str, category: type[MrciWarning]
    ) -> None:
        """The same cause in another place is a note, and the kept warning gains that place."""
        if cause not in self.causes:
            self.causes[cause] = message, (place,)
            self.warn(message, category)
            return
        first, places = self.causes[cause]
        if message != first:
            self.note(message)
        if message != first and place not in places:
            self.causes[cause] = first, (*places, place)
            self.reword(_also_in(first, places), _also_in(first, (*places, place)))

    def reword(self, old: str, new: str) -> None:
        """Changes a warning that has been raised, for the result and its summary."""
        self.warnings[self.warnings.index(old)] = new

    def warn(self, message: str, category: type[MrciWarning]) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            if not self.is_silent:
                warn(message, category)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def assume(self, message: str) -> None:
        if message not in self.assumptions:
            self.assumptions.append(message)

    def copy(self) -> Notices:
        told = self.warnings[:], self.notes[:], self.assumptions[:], self.fired[:]
        return Notices(*told, causes=dict(self.causes), regions=dict(self.regions))


def _also_in(message: str, places: Sequence[str]) -> str:
    others = quoted(places[1:], 3)
    return f"{message} Likewise for {others}: see the notes." if others else message


def without_formula(label: str) -> str:
    """`Outcome model 1 ("~ x + z") at y` becomes `Outcome model 1 at y`."""
    who, opening, rest = label.partition(' ("')
    return who + rest.rpartition('")')[2] if opening else label
