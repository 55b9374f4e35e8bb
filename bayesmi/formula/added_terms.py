"""What an imputation's hazard has beyond the formula, in a form that later analyses can read."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from bayesmi.formula.model_matrix import Column


@dataclass(frozen=True)
class AddedTerm:
    """A curve in one variable, a product of two, or one variable's change of effect over time."""

    cause: Hashable | None  # None for censoring
    variables: tuple[str, ...]
    varies: bool = False  # with time
    of_levels: bool = False  # whether the curve is a factor's

    def __str__(self) -> str:
        return self.in_words({})

    def in_words(self, labels: Mapping[str, str]) -> str:
        names = [labels.get(name, name) for name in self.variables]
        if self.varies:
            return f"an effect of {names[0]} that changes with time"
        if len(names) > 1:
            return f"an interaction of {names[0]} with {names[1]}"
        if self.of_levels:
            return f"an effect of each level of {names[0]}"
        return f"a curve in {names[0]}"

    def allows(self, cause: Hashable, column: Column, varies: bool) -> bool:
        """Whether an analysis may have this column, or its change over time.

        A product may bend only in its first variable, and a change over time not at all.
        """
        if (cause, column.variables, varies) != (self.cause, set(self.variables), self.varies):
            return False
        straight = self.variables if varies else self.variables[1:]
        return not any(_bends(column, name) for name in straight)


def _bends(column: Column, name: str) -> bool:
    parts = [part for part in column.parts if name in part.tree.columns]
    has_power = any(node.calls("power") for part in parts for node in part.tree.walk())
    return len(parts) > 1 or has_power or any(part.spline_term for part in parts)
