"""The design of one hazard: its columns, and how their effects vary with time."""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats, Ints, Namespace, Values
from bayesmi.columns.frame import refuse_rows
from bayesmi.columns.variables import Variable
from bayesmi.errors import BayesmiError, unknown
from bayesmi.formula.expression import Node, evaluate
from bayesmi.formula.labels import bind_labels, find_level
from bayesmi.formula.parse import Formula, column, constants, factor_name
from bayesmi.formula.splines import COVARIATE_KNOTS, TimeBasis, place_knots, spline_basis

MAX_COLUMNS = 1000


@dataclass(frozen=True)
class Part:
    """One factor of a column: an expression's value, its indicator, or a term of its spline."""

    factor: str
    tree: Node
    equals: float | None = None
    spline_term: int | None = None
    ramp: int | None = None  # it rises from 0 at this knot to 1 at the next


@dataclass(frozen=True)
class Column:
    """A product of parts. It holds nothing estimated from data, so it can key compiled code."""

    name: str
    term: str
    parts: tuple[Part, ...]

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        return frozenset(name for part in self.parts for name in part.tree.columns)


def evaluate_columns(
    columns: Sequence[Column], values: Values, knots: Values, xp: Namespace
) -> list[Floats]:
    """Each column's values. NaN in a variable gives NaN in the columns that use it."""

    @functools.cache
    def spline(factor: str, tree: Node) -> list[Floats]:
        return spline_basis(evaluate(tree, values, xp), knots[factor], xp)

    def value(part: Part) -> Floats:
        if part.spline_term is not None:
            return spline(part.factor, part.tree)[part.spline_term]
        x = evaluate(part.tree, values, xp)
        if part.ramp is not None:
            low, high = knots[part.factor][part.ramp], knots[part.factor][part.ramp + 1]
            return xp.clip((x - low) / (high - low), 0.0, 1.0)
        return x if part.equals is None else (x == part.equals) + 0.0 * x

    return [functools.reduce(operator.mul, map(value, c.parts)) for c in columns]


class _Coefficient(NamedTuple):
    name: str
    column: int
    function: int


@dataclass(frozen=True, eq=False)
class Design:
    """The log hazard ratio is Σ_j β_j · X[column_of[j]] · f[function_of[j]](t), with f[0] = 1.

    Any ``offsets`` are added to it as they are.
    """

    columns: tuple[Column, ...]
    bases: tuple[TimeBasis | None, ...]
    strata: tuple[str, ...]
    knots: Mapping[str, Floats]
    offsets: tuple[Column, ...] = ()
    offset_centre: float = 0.0  # is taken off their sum, to keep its exponential in range

    @classmethod
    def constant(
        cls,
        columns: Sequence[Column] = (),
        strata: tuple[str, ...] = (),
        knots: Values | None = None,
    ) -> "Design":
        """One whose effects do not change with time."""
        return cls(tuple(columns), (None,) * len(columns), strata, knots or {})

    @classmethod
    def unnamed(cls, count: int) -> "Design":
        """For a matrix that comes from no formula."""
        return cls.constant([Column(str(j), str(j), ()) for j in range(count)])

    @functools.cached_property
    def distinct_bases(self) -> list[TimeBasis]:
        return [basis for basis in dict.fromkeys(self.bases) if basis]

    @functools.cached_property
    def _coefficients(self) -> list[_Coefficient]:
        sizes = [len(basis.names) for basis in self.distinct_bases]
        first = dict(zip(self.distinct_bases, itertools.accumulate([1, *sizes]), strict=False))
        found = []
        for i, (col, basis) in enumerate(zip(self.columns, self.bases, strict=True)):
            found.append(_Coefficient(col.name, i, 0))
            if basis:
                names = enumerate(basis.names, first[basis])
                found += [_Coefficient(f"tve({col.name})[{name}]", i, j) for j, name in names]
        return found

    @property
    def names(self) -> list[str]:
        return [coefficient.name for coefficient in self._coefficients]

    @functools.cached_property
    def column_of(self) -> Ints:
        return np.array([coefficient.column for coefficient in self._coefficients], int)

    @functools.cached_property
    def function_of(self) -> Ints:
        return np.array([coefficient.function for coefficient in self._coefficients], int)

    @property
    def terms(self) -> list[str]:
        return list(dict.fromkeys(c.term for c in self.columns))

    @property
    def varying_terms(self) -> list[str]:
        pairs = zip(self.columns, self.bases, strict=True)
        return list(dict.fromkeys(c.term for c, basis in pairs if basis))

    @property
    def variables(self) -> list[str]:
        used = {name for c in self.columns + self.offsets for name in c.variables}
        return sorted(used | set(self.strata))

    def offset(self, values: Values) -> Floats | None:
        """Each row's, if there is any."""
        if not self.offsets:
            return None
        return Design.constant(self.offsets).matrix(values).sum(axis=1) - self.offset_centre

    def with_free_offsets(self) -> "Design":
        """The model in which each offset has a coefficient."""
        bases = self.bases + (None,) * len(self.offsets)
        return Design(self.columns + self.offsets, bases, self.strata, self.knots)

    def matrix(self, values: Values) -> Floats:
        """The design matrix: (rows, columns)."""
        n = len(next(iter(values.values())))
        with np.errstate(all="ignore"):
            columns = evaluate_columns(self.columns, values, self.knots, np)
        return np.array(columns, float).reshape(len(columns), n).T

    def functions(self, t: Floats) -> Floats:
        """The constant and every function of time: (times, functions)."""
        return np.hstack([np.ones((len(t), 1)), *(basis(t) for basis in self.distinct_bases)])

    def effects(self, coef: Floats, functions: Floats) -> Floats:
        """Each column's effect at each row of ``functions``: (..., times, columns)."""
        to_column = np.eye(len(self.columns))[self.column_of]
        return (coef[..., None, :] * functions[:, self.function_of]) @ to_column

    def select(self, term: str) -> Ints:
        """The coefficients of a term, of one column, or of every term in one variable alone."""
        name = term[4:-1] if term.startswith("tve(") and term.endswith(")") else term
        name = name.strip("`") if name.count("`") == 2 and name[0] == name[-1] else name
        matches = [name in (c.name, c.term) for c in self.columns]
        if not any(matches):
            matches = [c.variables == {name} for c in self.columns]
        named = np.array(self.names, str) == term
        return np.flatnonzero(np.array(matches, bool)[self.column_of] | named)

    def contrast(self, term: str, t: Floats) -> Floats | None:
        """Weights that turn coefficients into a column's effect at each time; None if absent."""
        chosen = np.unique(self.column_of[self.select(term)])
        if len(chosen) > 1:
            raise unknown("single coefficient", term, [self.columns[i].name for i in chosen])
        if len(chosen) == 0:
            return None
        with np.errstate(divide="ignore"):
            functions = self.functions(t)[:, self.function_of]
        weights = np.where(self.column_of == chosen[0], functions, 0.0)
        if not np.isfinite(weights).all():
            raise BayesmiError(f"{term!r} varies with log time, so its times must be above 0.")
        return weights


def build_design(
    formula: Formula, variables: Mapping[str, Variable], values: Values, event_times: Floats
) -> Design:
    """Code a formula's terms as formulaic does, and fix every knot from the observed data."""
    labels = {name: v.levels for name, v in variables.items() if v.labelled}
    knots: dict[str, Floats] = {}

    def is_factor(node: Node) -> bool:
        return node.calls("C") or (node.kind == "column" and node.value in labels)

    def parts(node: Node, full: bool) -> list[tuple[str, Part]]:
        name = factor_name(node)
        if is_factor(node):
            variable = variables[node.columns[0]]
            named = constants(node, ["reference"]).get("reference", variable.levels[0])
            reference = variable.levels[find_level(variable.name, named, variable.levels)]
            return [
                (f"{name}[{'' if full else 'T.'}{level}]", Part(name, column(variable.name), point))
                for level, point in zip(variable.levels, variable.points.tolist(), strict=True)
                if full or level != reference
            ]
        if not node.calls("rcs"):
            return [(name, Part(name, bind_labels(node, labels, formula.by_value)))]
        tree = bind_labels(node.args[0], labels, formula.by_value)
        with np.errstate(all="ignore"):
            sample = evaluate(tree, values, np)
        wanted = constants(node, ["knots"]).get("knots", 4)
        knots[name] = place_knots(wanted, sample[np.isfinite(sample)], COVARIATE_KNOTS, name)
        count = len(knots[name]) - 1
        return [(f"{name}[{i + 1}]", Part(name, tree, spline_term=i)) for i in range(count)]

    columns: list[Column] = []
    bases: list[TimeBasis | None] = []
    spanned: set[frozenset[Node]] = {frozenset()}
    spanned |= {frozenset(term.factors) for term in formula.absorbed}
    for term in formula.terms:
        basis = None
        if term.tve is not None:
            basis = TimeBasis.from_options(dict(term.tve), event_times, term.name)
        numeric = [node for node in term.factors if not is_factor(node)]
        for coding in _codings([n for n in term.factors if is_factor(n)], numeric, spanned):
            used = [node for node in term.factors if node in numeric or node in coding]
            choices = [parts(node, coding.get(node, False)) for node in reversed(used)]
            for product in itertools.product(*choices):
                names, chosen = zip(*reversed(product), strict=True)
                columns.append(Column(":".join(names), term.name, chosen))
                bases.append(basis)
                if len(columns) > MAX_COLUMNS:
                    raise BayesmiError(f"The model passes the limit of {MAX_COLUMNS} coefficients.")
    offsets = tuple(
        Column(name, name, (part,))
        for term in formula.offsets
        for name, part in parts(term.factors[0], False)
    )
    each = Design.constant(offsets).matrix(values).T
    centre = float(sum(x[np.isfinite(x)].mean() for x in each if np.isfinite(x).any()))
    return Design(tuple(columns), tuple(bases), formula.strata, knots, offsets, centre)


def _codings(
    factors: list[Node], numeric: list[Node], spanned: set[frozenset[Node]]
) -> list[dict[Node, bool]]:
    """The blocks that a term adds to those already spanned. True keeps a factor's every level."""
    if len(factors) > 8:
        raise BayesmiError("An interaction has a limit of 8 factors.")
    blocks = []
    for size in range(len(factors) + 1):
        for subset in itertools.combinations(factors, size):
            if (key := frozenset([*subset, *numeric])) not in spanned:
                spanned.add(key)
                blocks.append(dict.fromkeys(subset, False))
    # A block, and the same block times the contrasts of g, together are the block times all of g.
    merging = True
    while merging:
        merging = False
        for short, long in itertools.permutations(blocks, 2):
            extra = [node for node in long if node not in short]
            if len(extra) == 1 and not long[extra[0]] and short.items() <= long.items():
                long[extra[0]], merging = True, True
                blocks.remove(short)
                break
    return blocks


def check_finite(design: Design, values: Values, frame: pd.DataFrame) -> None:
    """Require every column to be a number wherever its variables are observed."""
    for own in design.columns + design.offsets:
        if not own.variables <= set(values):
            continue
        with np.errstate(all="ignore"):
            (x,) = evaluate_columns([own], values, design.knots, np)
        seen = ~np.any([np.isnan(values[name]) for name in own.variables], axis=0)
        bad = seen & ~(np.abs(x) < 1e150)
        refuse_rows(frame, bad, f"{own.name} is undefined or infinite", "Correct them or the term.")
