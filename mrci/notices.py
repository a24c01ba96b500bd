"""What a fit has to tell the user. Warnings are raised, and kept for the summary to repeat."""

from __future__ import annotations

from dataclasses import dataclass, field

from mrci.errors import MrciWarning, warn


@dataclass
class Notices:
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    raised: set[str] = field(default_factory=set)  # By an earlier attempt at the same fit.

    def warn(self, message: str, category: type[MrciWarning]) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            if message not in self.raised:
                warn(message, category)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def assume(self, message: str) -> None:
        if message not in self.assumptions:
            self.assumptions.append(message)

    def copy(self) -> Notices:
        return Notices(list(self.warnings), list(self.notes), list(self.assumptions))
