"""Factor expressions as plain trees. Nothing in a formula is ever executed as Python."""

import ast
import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

from bayesmi.arrays import Floats, Namespace, Values
from bayesmi.errors import BayesmiError, unknown

MAX_DEPTH = 20

FUNCTIONS = ("I", "log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
COMPARISONS = {
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.USub: "negative",
    ast.UAdd: "positive",
}
STEPWISE = frozenset({*COMPARISONS.values(), "logical_and", "logical_or"})
# All that is ever called, with the number of its arguments.
_ARRAY_FUNCTIONS = {
    **dict.fromkeys([*COMPARISONS.values(), *_OPERATORS.values()], 2),
    **dict.fromkeys([*FUNCTIONS, "negative", "positive"], 1),
}
_SPECIAL = ("C", "rcs", "tve", "strata", "cluster", "frailty", "offset")
_LEAVES: dict[str, tuple[type, ...]] = {"column": (str,), "constant": (int, float, str)}
_TOKEN = re.compile(
    r"""(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`(?P<quoted>[^`]*)`"""
    r"""|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d][\w.]*)|\^"""
)
_SYNONYMS = {"factor": "C", "as.factor": "C", "frailty.gaussian": "frailty"}
_CONSTANTS = {"True": True, "False": False, "TRUE": True, "FALSE": False}


@dataclass(frozen=True)
class Node:
    """One node: a ``column``, a ``constant``, or a ``call`` of the function named in ``value``."""

    kind: str
    value: Any  # A name, or a literal of whichever type the formula wrote.
    args: tuple["Node", ...] = ()
    options: tuple[tuple[str, "Node"], ...] = ()
    source: str = ""

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.args:
            yield from child.walk()

    @functools.cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n.value for n in self.walk() if n.kind == "column"))

    def calls(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names


def parse(source: str) -> Node:
    """Read one expression, such as ``log(`serum bili` + 1)``."""
    names: list[re.Match[str]] = []

    def hide(match: re.Match[str]) -> str:
        # Python would reject dots and keywords in names, and normalise accents.
        if match["quoted"] is None and match["name"] is None:
            return "**" if match[0] == "^" else match[0]
        names.append(match)
        return f"_{len(names) - 1}_"

    def name(identifier: str) -> str:
        match = names[int(identifier.strip("_"))]
        return match["name"] or match["quoted"]

    def convert(node: ast.AST, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise BayesmiError(f"{source[:60]!r} is nested past the limit of {MAX_DEPTH} levels.")
        text = re.sub(r"\b_(\d+)_\b", lambda m: names[int(m[1])][0], ast.unparse(node))

        def call(function: str, *args: ast.AST, options: Iterable[tuple[str, Node]] = ()) -> Node:
            children = tuple(convert(arg, depth + 1) for arg in args)
            return Node("call", function, children, tuple(options), text)

        match node:
            case ast.Name() if text in _CONSTANTS:
                return Node("constant", _CONSTANTS[text], source=text)
            case ast.Name(id=identifier):
                return Node("column", name(identifier), source=text)
            case ast.Constant(value=int() as value) if abs(value) > 10**300:
                raise BayesmiError(f"The number {text[:20]}… is too large for a formula.")
            case ast.Constant(value=int() | float() | str() as value):
                return Node("constant", value, source=text)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float())):
                return Node("constant", -convert(node.operand, depth).value, source=text)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                parts = [convert(item, depth + 1) for item in items]
                if all(p.kind == "constant" and not isinstance(p.value, tuple) for p in parts):
                    return Node("constant", tuple(part.value for part in parts), source=text)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], left, right)
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in COMPARISONS:
                return call(COMPARISONS[type(op)], left, right)
            case ast.Call(func=ast.Name(id=identifier), args=args, keywords=keywords):
                function = name(identifier).removeprefix("np.")
                function = _SYNONYMS.get(function, function)
                if function in _ARRAY_FUNCTIONS and function not in FUNCTIONS:
                    raise unknown("function", function, [*FUNCTIONS, *_SPECIAL])
                if all(k.arg for k in keywords):
                    options = [(name(str(k.arg)), convert(k.value, depth + 1)) for k in keywords]
                    return call(function, *args, options=options)
        raise BayesmiError(f"{text!r} is not allowed in a formula. Make it a column first.")

    try:
        return convert(ast.parse(_TOKEN.sub(hide, source).strip(), mode="eval").body, 0)
    except BayesmiError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise BayesmiError(
            f"Cannot read {source[:80]!r} in the formula. Check its brackets and nesting (the "
            f"limit is {MAX_DEPTH} levels), and put back-quotes around names with spaces."
        ) from error


def check_functions(tree: Node) -> None:
    """Require that the tree calls only the listed functions, and each in the right way."""
    for node in tree.walk():
        if node.kind == "call":
            _check_call(node)
        elif node.kind == "constant" and isinstance(node.value, tuple):
            raise BayesmiError(f"A list, {node.source}, has no meaning in {tree.source}.")
        elif node.args or not isinstance(node.value, _LEAVES.get(node.kind, ())):
            raise BayesmiError(f"{node.source!r} is not a column, a constant or a call.")


def _check_call(node: Node) -> None:
    if node.calls(*_SPECIAL):
        raise BayesmiError(f"{node.source} cannot stand inside another function.")
    if node.kind != "call" or node.value not in list(_ARRAY_FUNCTIONS):
        raise unknown("function", node.value, [*FUNCTIONS, *_SPECIAL])
    if len(node.args) != _ARRAY_FUNCTIONS[node.value] or node.options:
        count = "one argument" if _ARRAY_FUNCTIONS[node.value] == 1 else "two arguments"
        raise BayesmiError(f"{node.value}() takes {count}; found {node.source}.")


def evaluate(tree: Node, values: Values, xp: Namespace) -> Floats:
    """The value of a checked tree, as floats. A tree with no column gives a single number."""
    return cast(Floats, _evaluate(tree, values, xp))


def _evaluate(tree: Node, values: Values, xp: Namespace) -> Floats | float:
    if tree.kind == "column":
        return values[tree.value]
    if tree.kind == "constant":
        if isinstance(tree.value, str) or abs(tree.value) > 1e300:
            raise BayesmiError(f"{tree.source[:40]} stands in the formula where a number belongs.")
        return float(tree.value)
    _check_call(tree)
    args = [_evaluate(arg, values, xp) for arg in tree.args]
    if tree.value == "I":
        return args[0]
    if tree.value == "power" and isinstance(args[1], float) and args[1] in (2, 3, 4):
        return functools.reduce(xp.multiply, [args[0]] * int(args[1]))
    result = getattr(xp, tree.value)(*args)
    # Adding 0 * argument carries a missing value through a comparison.
    return result + 0.0 * sum(args) if tree.value in STEPWISE else result


def positive_shifts(trees: Sequence[Node]) -> dict[str, float]:
    """For each column x under a logarithm, the c in log(x + c)."""
    shifts: dict[str, float] = {}
    for node in (node for tree in trees for node in tree.walk()):
        if not node.calls("log", "log2", "log10", "log1p"):
            continue
        inner, shift = node.args[0], float(node.value == "log1p")
        if inner.calls("add", "divide", "multiply"):
            column, number = sorted(inner.args, key=lambda arg: arg.kind)
            if number.kind != "constant" or isinstance(number.value, str):
                continue
            if inner.value == "add":
                shift += number.value
            elif shift or number.value <= 0:
                continue
            inner = column
        if inner.kind == "column":
            shifts[inner.value] = min(shift, shifts.get(inner.value, shift))
    return shifts
