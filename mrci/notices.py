"""What a fit has to tell the user. Warnings are raised, and kept for the summary to repeat."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from mrci.errors import MrciWarning, warn
from mrci.rules import WARNINGS, FiredRule


@dataclass
class Notices:
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    fired: list[FiredRule] = field(default_factory=list)
    is_silent: bool = False  # For a resample, in which nothing is cause for a warning.

    def fire(self, rule: str, **facts: Any) -> None:
        """Records that a rule of `mrci.rules` changed how the result is made."""
        if (fired := FiredRule(rule, facts)) not in self.fired:
            self.fired.append(fired)
        if rule in WARNINGS:
            self.warn(fired.message, WARNINGS[rule])
        else:
            self.note(fired.message)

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
        return Notices(list(self.warnings), list(self.notes), list(self.assumptions), self.fired[:])
