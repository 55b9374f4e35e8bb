"""The syntax of a formula, before any data is seen."""

import functools
import keyword
import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from formulaic import Formula as FormulaicFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from bayesmi.errors import BayesmiError, check_choice, quoted
from bayesmi.formula.expression import Node, check_functions, parse
from bayesmi.formula.text import DOT, QUOTED, check_size, idle_powers, masked, random_effect_group

Formulas: TypeAlias = str | Sequence[str]
_EXAMPLE = '"Surv(time, status) ~ age + stage"'


@dataclass(frozen=True)
class Response:
    """The arguments of ``Surv()``."""

    entry: Node | None
    exit: Node
    status: Node
    censored: tuple[Hashable, ...] | None
    id: str | None

    @property
    def columns(self) -> tuple[str, ...]:
        nodes = (self.entry, self.exit, self.status)
        return tuple(name for node in nodes if node for name in node.columns)


@dataclass(frozen=True)
class Term:
    """A product of factors. ``tve`` holds the options of ``tve()`` if the effect varies in time."""

    factors: tuple[Node, ...]
    tve: tuple[tuple[str, Hashable], ...] | None = None

    @property
    def name(self) -> str:
        return ":".join(factor_name(factor) for factor in self.factors)

    @property
    def columns(self) -> set[str]:
        return {name for factor in self.factors for name in factor.columns}


@dataclass(frozen=True)
class Formula:
    """``absorbed`` holds terms that the strata stand in for, and that have no coefficient."""

    left: str
    response: Response
    terms: tuple[Term, ...]
    strata: tuple[str, ...]
    absorbed: tuple[Term, ...] = ()
    notes: tuple[str, ...] = ()  # where the text does not mean what it seems to
    by_value: tuple[str, ...] = ()  # categoricals whose numbers an inequality compares
    cluster: str | None = None  # the column of a clustered variance
    frailty: str | None = None  # the column of the groups that have a random intercept
    offsets: tuple[Term, ...] = ()  # terms whose coefficient is 1

    def absorbing(self) -> "Formula":
        """The formula with its terms in the strata alone set aside, as g in x * g + strata(g)."""
        absorbed = tuple(term for term in self.terms if term.columns <= set(self.strata))
        terms = tuple(term for term in self.terms if term not in absorbed)
        return replace(self, terms=terms, absorbed=self.absorbed + absorbed)

    @property
    def factors(self) -> list[Node]:
        return [factor for term in self.terms + self.offsets for factor in term.factors]

    @property
    def covariates(self) -> list[str]:
        return [name for factor in self.factors for name in factor.columns] + list(self.strata)

    @property
    def groupings(self) -> list[str]:
        """The columns of ``id=``, ``cluster()`` and ``frailty()``."""
        return [name for name in (self.response.id, self.cluster, self.frailty) if name]

    def __str__(self) -> str:
        parts = []
        for term in self.absorbed + self.terms + self.offsets:
            factors = [factor.source for factor in term.factors]
            if term.tve is not None:
                options = "".join(f", {key}={value!r}" for key, value in term.tve)
                factors[0] = f"tve({factors[0]}{options})"
            parts.append(":".join(factors))
        parts += [f"strata({column(name).source})" for name in self.strata]
        if self.cluster is not None:
            parts.append(f"cluster({column(self.cluster).source})")
        if self.frailty is not None:
            parts.append(f"frailty({column(self.frailty).source})")
        return f"{self.left} ~ {' + '.join(parts) or '1'}"


def column(name: str) -> Node:
    return Node("column", name, source=quoted(name))


def factor_name(factor: Node) -> str:
    return factor.value if factor.kind == "column" else factor.source


def constants(node: Node, allowed: Sequence[str]) -> dict[str, Hashable]:
    """The keyword arguments of a call, which must be literals."""
    for key, value in node.options:
        check_choice(f"option of {node.value}()", key, allowed)
        if value.kind != "constant":
            raise BayesmiError(f"{key}= in {node.source} must be a number, quoted text or a list.")
    return {key: value.value for key, value in node.options}


def parse_formulas(formulas: Formulas) -> tuple[Formula, ...]:
    """Read the text. A ``.`` stands for no terms until :func:`expand_dot` has replaced it."""
    texts = [formulas] if isinstance(formulas, str) else formulas
    if not isinstance(texts, list | tuple) or not texts or not all(type(t) is str for t in texts):
        raise BayesmiError(
            f"formula comes first and must be text such as {_EXAMPLE}, or a list with one such "
            f"text per cause; found {type(formulas).__name__}."
        )
    return tuple(_parse_formula(text) for text in texts)


def parse_right_side(text: str) -> Formula:
    (formula,) = parse_formulas(f"Surv(time, status) ~ {text.lstrip(' ~')}")
    return formula


def columns_used(formulas: Formulas) -> list[str]:
    parsed = parse_formulas(formulas)
    return [name for f in parsed for name in (*f.response.columns, *f.groupings, *f.covariates)]


def has_dot(formulas: Formulas) -> bool:
    texts = [formulas] if isinstance(formulas, str) else formulas
    return any(DOT.search(masked(text)) for text in texts)


def expand_dot(
    formulas: Formulas, columns: Iterable[object], leave_out: Iterable[object] = ()
) -> Formulas:
    """Write out ``.`` as the columns that are not in ``Surv()``, strata, a grouping or a design."""
    parsed = parse_formulas(formulas)
    if not has_dot(formulas):
        return formulas
    aside = {*leave_out, *(name for f in parsed for name in (*f.response.columns, *f.groupings))}
    names = [str(name) for name in columns if name not in aside]

    def expand(text: str, formula: Formula) -> str:
        others = " + ".join(column(name).source for name in names if name not in formula.strata)
        if not others:
            raise BayesmiError("'.' stands for the data's other columns, but there are none.")
        if text.rpartition("~")[2].strip() != ".":
            others = f"({others})"
        for match in reversed(list(DOT.finditer(masked(text)))):
            text = text[: match.start()] + others + text[match.end() :]
        return text

    if isinstance(formulas, str):
        return expand(formulas, parsed[0])
    return [expand(text, formula) for text, formula in zip(formulas, parsed, strict=True)]


def _needs_hiding(word: str) -> bool:
    """Whether formulaic would misread a word.

    It passes calls through Python's parser, which refuses keywords and rewrites some letters, such
    as µ. It also counts the brackets inside quotes.
    """
    if "_hidden" in word:  # It would be taken for one that we hid.
        return True
    if word.startswith(("'", '"')):
        return bool(re.search(r"[][(){}`]", word))
    name = word.strip("`")
    return word == "." or not name.isascii() or any(map(keyword.iskeyword, name.split(".")))


@functools.lru_cache(maxsize=64)
def _parse_formula(text: str) -> Formula:
    bare = masked(text)
    check_size(bare)
    if bare.count("~") != 1:
        raise BayesmiError(f"A formula has one '~', as in {_EXAMPLE}; found {text[:80]!r}.")
    left, right = text[: bare.index("~")].strip(), text[bare.index("~") + 1 :]
    response = _parse_response(left)
    if group := random_effect_group(right):
        raise BayesmiError(
            f"Random effects are not written with '|'. For an intercept for each group, write "
            f"frailty({group}). Random slopes are not offered."
        )
    hidden: list[str] = []

    def hide(match: re.Match[str]) -> str:
        word = match[0]
        if not _needs_hiding(word):
            return word
        names = [known.strip("`") for known in hidden]
        if word.isascii() and word.strip("`") in names:
            return f"_hidden{names.index(word.strip('`'))}_"
        if word not in hidden:
            hidden.append(word)
        return f"_hidden{hidden.index(word)}_"

    def restore(factor: Factor) -> Node:
        source = re.sub(r"_hidden(\d+)_", lambda match: hidden[int(match[1])], factor.expr)
        return column(source.strip("`")) if factor.eval_method.value == "lookup" else parse(source)

    try:
        parsed = FormulaicFormula(re.sub(rf"{QUOTED.pattern}|%in%|[\w.]+", hide, right))
        products = [list(product.factors) for product in parsed]
    except (FormulaicError, SyntaxError, RecursionError, AttributeError, ValueError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0][:200]
        raise BayesmiError(
            f"Cannot read the terms {right.strip()[:80]!r}: {reason} Name each column, with "
            "back-quotes around names that hold spaces or symbols."
        ) from error
    terms: dict[frozenset[Node], Term] = {}
    strata: list[str] = []
    offsets: list[Term] = []
    cluster = frailty = None
    for product in products:
        nodes = [restore(factor) for factor in product]
        if len(nodes) == 1 and nodes[0].kind == "constant" and nodes[0].value == 1:
            continue
        if column(".") in nodes and has_dot(right):
            continue
        if any(node.calls("strata") for node in nodes):
            strata += _parse_strata(nodes)
            continue
        if any(node.calls("cluster") for node in nodes):
            cluster = _parse_grouping("cluster", nodes, cluster)
            continue
        if any(node.calls("frailty") for node in nodes):
            frailty = _parse_grouping("frailty", nodes, frailty)
            continue
        if any(node.calls("offset") for node in nodes):
            offsets.append(_parse_offset(nodes))
            continue
        term = _parse_term(nodes)
        earlier = terms.setdefault(frozenset(term.factors), term)
        if term.tve is not None:
            if earlier.tve not in (None, term.tve):
                raise BayesmiError(f"{term.name!r} has two different tve() terms. Keep one.")
            terms[frozenset(term.factors)] = term
    notes = tuple(
        f"In a formula, {written} crosses a term with itself, which adds nothing, so no power is "
        f"fitted. For the power, write {meant}."
        for written, meant in idle_powers(right).items()
    )
    distinct = tuple(dict.fromkeys(strata))
    found = tuple(terms.values())
    formula = Formula(left, response, found, distinct, notes=notes, offsets=tuple(offsets))
    return replace(formula, cluster=cluster, frailty=frailty)


def _parse_response(text: str) -> Response:
    node = parse(text) if text else column("")
    if not node.calls("Surv") or len(node.args) not in (2, 3):
        raise BayesmiError(
            "The left of '~' must be Surv(time, status) or Surv(entry, exit, status); "
            f"found {text[:80]!r}."
        )
    options = dict(node.options)
    for key in options:
        check_choice("option of Surv()", key, ["censored", "id"])
    for argument in node.args:
        check_functions(argument)
    censored, patient = options.get("censored"), options.get("id")
    if censored and censored.kind != "constant":
        raise BayesmiError(f'censored= takes a value, such as censored="{censored.source}".')
    if patient and patient.kind == "call":
        raise BayesmiError("id= names a column, as in Surv(entry, exit, status, id=patient).")
    codes = None
    if censored:
        codes = censored.value if isinstance(censored.value, tuple) else (censored.value,)
    entry = node.args[0] if len(node.args) == 3 else None
    exit_, status = node.args[-2:]
    return Response(entry, exit_, status, codes, patient.value if patient else None)


def _parse_strata(nodes: list[Node]) -> list[str]:
    node = nodes[0]
    if len(nodes) > 1:
        raise BayesmiError("strata() cannot be in an interaction. Write x:C(g) + strata(g).")
    if node.options or not node.args or any(arg.kind != "column" for arg in node.args):
        raise BayesmiError(f"strata() takes column names; found {node.source}.")
    return [arg.value for arg in node.args]


def _parse_grouping(function: str, nodes: list[Node], earlier: str | None) -> str:
    node = nodes[0]
    if len(nodes) > 1:
        raise BayesmiError(f"{function}() cannot be in an interaction. Write x + {function}(g).")
    options = {key: own.value for key, own in node.options}
    is_normal = options in ({"distribution": "gaussian"}, {"dist": "gaussian"}, {"dist": "gauss"})
    if options and node.args and not (function == "frailty" and is_normal):
        always = ", and its distribution is always gaussian" if function == "frailty" else ""
        raise BayesmiError(
            f"{function}() has no options{always}. Write {function}({node.args[0].source})."
        )
    if earlier is not None or [arg.kind for arg in node.args] != ["column"]:
        raise BayesmiError(
            f"A formula takes one {function}(), of one column's name; found {node.source}. For "
            "nested groups, name the outermost."
        )
    return str(node.args[0].value)


def _parse_offset(nodes: list[Node]) -> Term:
    node = nodes[0]
    if len(nodes) > 1:
        raise BayesmiError("offset() cannot be in an interaction. Write offset(a * b).")
    if node.options or len(node.args) != 1 or not node.columns:
        raise BayesmiError(f"offset() takes one expression in the columns; found {node.source}.")
    check_functions(node.args[0])
    return Term((replace(node, value="I"),))


def _parse_term(nodes: list[Node]) -> Term:
    varying = [node for node in nodes if node.calls("tve")]
    if len(varying) > 1:
        raise BayesmiError("An interaction takes one tve(), which applies to the whole product.")
    factors = []
    for node in nodes:
        factor = _only_argument(node) if node.calls("tve") else node
        inner = _only_argument(factor) if factor.calls("C", "rcs") else factor
        if factor.calls("C") and inner.kind != "column":
            raise BayesmiError(f"C() takes a column name; found {factor.source}.")
        check_functions(inner)
        if not inner.columns:
            raise BayesmiError(f"The term {node.source} uses no column. Remove it.")
        factors.append(column(factor.value) if factor.kind == "column" else factor)
    options = constants(varying[0], ["knots", "form", "steps"]) if varying else None
    tve = None if options is None else tuple(sorted(options.items()))
    return Term(tuple(dict.fromkeys(factors)), tve)


def _only_argument(node: Node) -> Node:
    if len(node.args) != 1:
        raise BayesmiError(
            f"{node.value}() takes one covariate, and options by name; found {node.source}."
        )
    return node.args[0]
