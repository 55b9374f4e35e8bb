"""A risk model as text, from which a patient's risk can be worked out by hand."""

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayesmi.arrays import Floats
from bayesmi.errors import quoted
from bayesmi.formatting import level_text, series
from bayesmi.formula.model_matrix import Column, Part
from bayesmi.formula.parse import parse_formulas
from bayesmi.prognosis.calculator import Calculator
from bayesmi.prognosis.equation import Equation

DIGITS = 6


def kind_of(calculator: Calculator) -> str:
    if calculator.development.study.subdistribution is not None:
        return "Fine–Gray"
    return "cause-specific Cox" if len(calculator.causes) > 1 else "Cox"


def describe(calculator: Calculator) -> str:
    own = calculator.development
    left = series(list(dict.fromkeys(f.left for f in parse_formulas(own.formulas))))
    kind = kind_of(calculator)
    events = f"{own.n_events[0]:,} events"
    if len(own.causes) > 1:
        counts = zip(own.n_events, calculator.causes, strict=True)
        events = series([f"{n:,} events of cause {level_text(cause)}" for n, cause in counts])
    sample = "a sample of " if own.study.sampling.is_sample else ""
    lines = [
        f"A {kind} risk model of {left}, from {sample}{own.n_patients:,} patients with {events}."
    ]
    if own.is_grouped:
        lines.append("It is for a patient whose group is unknown, and has no frailty.")
    return " ".join([*lines, *own.changes])


def equation_text(calculator: Calculator, times: Floats | None) -> str:
    gaps = "It needs complete rows."
    if calculator.gap_model is not None:
        gaps = "For a patient with gaps, predict() averages this risk over their likely values."
    parts = [describe(calculator), "\n".join(equations(calculator))]
    parts += [*(_as_text(own) for own in baselines(calculator, times)), gaps]
    return "\n\n".join(parts)


def _as_text(table: pd.DataFrame) -> str:
    text = table.to_string(index=False, float_format=lambda x: f"{x:.{DIGITS}g}")
    return "\n".join([*table.attrs["notes"], text])


def _suffixes(calculator: Calculator) -> list[str]:
    count = len(calculator.equations)
    return [""] if count == 1 else [f"_{k + 1}" for k in range(count)]


def equations(calculator: Calculator) -> list[str]:
    """Lines of text."""
    splines: dict[str, str] = {}
    lines = []
    for suffix, cause, own in zip(
        _suffixes(calculator), calculator.causes, calculator.equations, strict=True
    ):
        constant, *terms = _terms(calculator, own, suffix, splines)
        lines += [f"For cause {level_text(cause)}:"] if suffix else []
        lines.append(f"LP{suffix} = {constant}")
        lines += [f"    - {t[1:]}" if t.startswith("-") else f"    + {t}" for t in terms]
    lines += [f"{name} = {text}" for text, name in splines.items()]
    if any(sign in line.partition(" = ")[2] or "==" in line for line in lines for sign in "<>"):
        lines.append("A comparison is 1 if it holds, and 0 if not.")
    return [*lines, "", *_risk_lines(calculator)]


def _risk_lines(calculator: Calculator) -> list[str]:
    if not calculator.needs_steps:
        return ["risk(t) = 1 - exp(-H0(t) * exp(LP))"]
    suffixes = _suffixes(calculator)
    if len(suffixes) == 1:
        return [
            "Down the table to time t, with each row's f in LP and dH0 the rise in H0 at that row:",
            "risk(t) = 1 - exp(-sum(dH0 * exp(LP)))",
        ]
    return [
        "Start with S = 1 and each risk at 0. Then at each row of the table down to time t, with",
        "dH0 the rise in H0 at that row:",
        *(f"h{own} = dH0{own} * exp(LP{own})" for own in suffixes),
        f"h = {' + '.join(f'h{own}' for own in suffixes)}",
        *(f"risk{own} = risk{own} + S * (1 - exp(-h)) * h{own} / h" for own in suffixes),
        "S = S * exp(-h)",
    ]


def _terms(
    calculator: Calculator, equation: Equation, suffix: str, splines: dict[str, str]
) -> list[str]:
    """The constant, and then the products. A column whose effect changes stays centred."""
    design, coef = equation.design, equation.coef
    largest = np.abs(coef * equation.centre[design.column_of]).max(initial=1.0)
    digits = DIGITS + math.ceil(math.log10(largest))  # Large terms cancel.
    constant, terms = -equation.offset_slope * design.offset_centre, []
    for j, column in enumerate(design.columns):
        text = _column(calculator, column, design.knots, splines)
        main, *changing = np.flatnonzero(design.column_of == j)
        if not changing:
            constant -= coef[main] * equation.centre[j]
            terms.append(f"{coef[main]:.{digits}g} * {text}")
            continue
        effect = [f"{coef[main]:.{digits + 2}g}"]
        effect += [f"{coef[i]:.{digits + 2}g} * f{design.function_of[i]}{suffix}" for i in changing]
        product = f"({' + '.join(effect)}) * ({text} - {equation.centre[j]:.{digits}g})"
        terms.append(product.replace("+ -", "- ").replace("- -", "+ "))
    times = "" if equation.offset_slope == 1 else f"{equation.offset_slope:.{digits + 2}g} * "
    offsets = [f"{times}({own.parts[0].tree.args[0].source})" for own in design.offsets]
    return [f"{constant + 0.0:.{digits}g}", *terms, *offsets]


def _column(
    calculator: Calculator, column: Column, knots: Mapping[str, Floats], splines: dict[str, str]
) -> str:
    """``splines`` collects a name for each cubic term."""

    def text(part: Part) -> str:
        tree = part.tree.args[0] if part.tree.calls("I") else part.tree
        if part.equals is not None:
            variable = calculator.variables[tree.value]
            level = variable.levels[int(np.searchsorted(variable.points, part.equals))]
            shown = repr(level) if isinstance(level, str | bool) else level_text(level)
            return f"({quoted(tree.value)} == {shown})"
        is_closed = tree.kind == "column" or tree.source.startswith(f"{tree.value}(")
        x = tree.source if is_closed else f"({tree.source})"
        if not part.spline_term:
            return x
        cubic = _cubic(x, knots[part.factor], part.spline_term - 1)
        return splines.setdefault(cubic, f"spline{len(splines) + 1}")

    return " * ".join(map(text, column.parts))


def _cubic(x: str, knots: Floats, i: int) -> str:
    own, penult, last = (f"max({x} - {u:.10g}, 0)**3" for u in (knots[i], *knots[-2:]))
    beyond = (knots[-2] - knots[i]) / (knots[-1] - knots[-2])
    text = f"({own} - {1 + beyond:.10g} * {penult} + {beyond:.10g} * {last})"
    return f"{text} / {(knots[-1] - knots[0]) ** 2:.10g}".replace("- -", "+ ")


def baselines(calculator: Calculator, times: Floats | None) -> Iterator[pd.DataFrame]:
    """Tables of H₀ and of the risk where every LP is 0, with notes in their ``attrs``."""
    if not calculator.needs_steps:
        yield _baseline(calculator, calculator.horizons if times is None else times, [])
        return
    # The step at 0 holds only events at that very time.
    has_any = any(own.jumps[..., 0].any() for own in calculator.equations)
    yield _baseline(calculator, calculator.steps[0 if has_any else 1 :], [])
    if times is not None and len(others := np.setdiff1d(times, calculator.steps)):
        note = "For one of these times, go down the rows before it, and end with its own:"
        yield _baseline(calculator, others, [note])


def _baseline(calculator: Calculator, times: Floats, notes: list[str]) -> pd.DataFrame:
    tables, strata = [], {}
    for suffix, own in zip(_suffixes(calculator), calculator.equations, strict=True):
        columns: dict[str, object] = {}
        for name, points in zip(own.design.strata, own.strata.T, strict=True):
            variable = calculator.variables[name]
            levels = [level_text(variable.levels[i]) for i in variable.to_model(points).astype(int)]
            is_taken = re.fullmatch(r"t|baseline risk|(H0|f\d+)(_\d+)?", name)
            strata[name] = f"strata({quoted(name)})" if is_taken else name
            columns[strata[name]] = np.repeat(levels, len(times))
        columns["t"], hazard = np.tile(times, len(own.ends)), own.cumulative(times).ravel()
        columns[f"H0{suffix}"] = hazard
        if not calculator.needs_steps:
            columns["baseline risk"] = -np.expm1(-hazard)
        step = np.searchsorted(calculator.steps, times).clip(max=len(calculator.steps) - 1)
        for i, means in enumerate(own.functions(calculator.steps)[step].T[1:], 1):
            columns[f"f{i}{suffix}"] = np.tile(means, len(own.ends))
        is_followed = times <= own.ends[:, None] * (1 + 1e-9)
        tables.append(pd.DataFrame(columns)[is_followed.ravel()])
    table = tables[0]
    for other in tables[1:]:
        table = table.merge(other)
    first = list(strata.values())
    table = table.sort_values([*first, "t"])[[*first, *table.columns.drop(first)]]
    table.attrs["notes"] = notes
    return table
