"""The names of the effects that an analysis estimates."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import NamedTuple

from conicdesign.errors import InputError, listing


class Effects(NamedTuple):
    """Each has a name, and ``traits``: its exposure, its arm, and perhaps its subgroup."""

    names: tuple[str, ...]
    traits: Sequence[tuple[Hashable, ...]]

    def place(self, effect: str | None) -> int:
        """The position of one. None stands for the first."""
        if effect is None:
            return 0
        if effect not in self.names:
            raise InputError(
                f"The model has no effect {effect!r}. Choose among {listing(self.names)}."
            )
        return self.names.index(effect)

    def within(self, subgroups: Sequence[str]) -> "Effects":
        """Each of them in each subgroup."""
        names = tuple(f"{name}[{group}]" for name in self.names for group in subgroups)
        return Effects(names, [(*own, group) for own in self.traits for group in subgroups])

    @property
    def contrasts(self) -> dict[str, dict[str, float]]:
        """The differences between those that differ in their arm alone, or in their subgroup."""
        return {
            f"{b} - {a}": {b: 1, a: -1}
            for (a, first), (b, second) in combinations(zip(*self, strict=True), 2)
            if first[0] == second[0]
            and sum(x != y for x, y in zip(first, second, strict=True)) == 1
        }
