"""What is read from a formula's text before its terms are expanded."""

import re

from bayesmi.errors import BayesmiError
from bayesmi.formula.expression import MAX_DEPTH

MAX_LENGTH = 10_000
MAX_TERMS = 500

QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
DOT = re.compile(r"(?<![\w.])\.(?![\w.])")


def masked(text: str) -> str:
    """The text at the same length, with letters in place of whatever is quoted."""
    return QUOTED.sub(lambda match: "q" * len(match[0]), text)


def random_effect_group(right: str) -> str | None:
    """The g of a term such as ``(1 | g)``, which is how coxme and lme4 write a frailty."""
    found = re.search(r"(?:^|\+)\s*\([\w.+\s]*\|\|?(?P<group>[\w.\s]+)[)/:]", masked(right))
    return found and right[found.start("group") : found.end("group")].strip()


def idle_powers(right: str) -> dict[str, str]:
    """Powers of a single factor, such as ``age**2`` or ``age:age``, each with its ``I()`` form.

    Between terms these operators make interactions, and a factor crossed with itself is itself.
    """
    bare, count = masked(right), 1
    while count:
        # From the inside out, each call or bracket becomes one word of the same length.
        bare, count = re.subn(r"[\w.]*[({][^(){}]*[)}]", _as_word, bare)
    found: dict[str, str] = {}
    for match in re.finditer(r"(?<![\w.])SUM_q*", bare):
        found |= idle_powers(right[match.start() + 1 : match.end() - 1])
    for match in re.finditer(r"(?P<base>[\w.]+)\s*(\*\*|\^)\s*(?P<power>\d+)", bare):
        base = right[match.start("base") : match.end("base")]
        if not match["base"].startswith("SUM_") and base != "." and int(match["power"]) > 1:
            found[right[match.start() : match.end()]] = f"I({base}**{match['power']})"
    for match in re.finditer(r"(?<![\w.])(?P<base>[\w.]+)\s*[*:]\s*(?P=base)(?![\w.])", bare):
        base, whole = right[match.start() : match.end("base")], right[match.start() : match.end()]
        if not match["base"].startswith("SUM_") and base != "." and whole.endswith(base):
            found[whole] = f"I({base}**2)"
    return found


def _as_word(match: re.Match[str]) -> str:
    """A word as long as the match. It starts with SUM_ if that is a bracket of several terms."""
    several = match[0].startswith("(") and re.search(r"[+*/]|SUM_", match[0])
    return ("SUM_" if several else "").ljust(len(match[0]), "q")


def check_size(bare: str) -> None:
    """Refuse a formula that would take long to expand, by a bound on its number of terms."""
    if len(bare) > MAX_LENGTH:
        raise BayesmiError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    depth = 0
    for character in bare:
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if depth > MAX_DEPTH:
            raise BayesmiError(f"The formula is nested past the limit of {MAX_DEPTH} levels.")

    def bound(match: re.Match[str]) -> str:
        if match["function"] or not match[0].startswith("("):
            return "x"
        return f" #{_count_terms(match['body'])} "

    group = re.compile(r"(?P<function>[\w.]+\s*)?[({\[](?P<body>[^(){}\[\]]*)[)}\]]")
    text, found = bare.partition("~")[2], 1
    while found:
        text, found = group.subn(bound, text)
    _count_terms(text)


def _count_terms(text: str) -> int:
    def size(factor: str) -> int:
        base, *powers = factor.split("^")
        counted = re.search(r"#(?P<terms>\d+)", base)
        count = int(counted["terms"]) if counted else 1
        for power in powers:
            degree = int(power.strip()[:6]) if power.strip().isdecimal() else 10
            count = max(count, 2) ** min(degree, 20) // 2
        return count

    total = 0
    for summand in re.split(r"[+-]", text.replace("**", "^")):
        crossed = 1
        for part in re.split(r"[*/]", summand):
            product = 1
            for factor in part.split(":"):
                product *= size(factor)
            crossed *= product + 1
        total += crossed - 1
    if total > MAX_TERMS:
        raise BayesmiError(f"The formula expands past the limit of {MAX_TERMS} terms.")
    return total
