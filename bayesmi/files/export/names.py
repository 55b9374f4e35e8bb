"""Column names that a format accepts."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass

_STATA_WORDS = re.compile(
    r"_all|_b|_coef|_cons|_n|_N|_pi|_pred|_rc|_se|_skip|_mi_.*|str\d+|strL|byte|int|long|float"
    r"|double|if|in|using|with"
    # Mata's words, which pandas does not write as names either.
    r"|aggregate|array|boolean|break|case|catch|class|colvector|complex|const|continue|default"
    r"|delegate|delete|do|else|eltypedef|end|enum|explicit|export|external|for|friend|function"
    r"|global|goto|inline|local|NULL|pragma|protected|quad|rowvector|short|typedef|typename"
    r"|virtual|str#"
)
_SPSS_WORDS = re.compile("all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with", re.IGNORECASE)


def cut_to_bytes(text: str, most: int) -> str:
    return text.encode()[:most].decode(errors="ignore")


def _letters(name: str, marks: str) -> str:
    """Letters of any alphabet, digits and the marks. Anything else becomes an underscore."""
    normal = unicodedata.normalize("NFKC", name)
    return "".join(c if c.isalpha() or c in f"0123456789{marks}" else "_" for c in normal)


def _for_stata(name: str, ending: str) -> str:
    name = _letters(name, "_")
    if not name or name[0].isdigit() or _STATA_WORDS.fullmatch(name):
        name = f"v_{name}"
    return name[: 32 - len(ending)] + ending


def _for_spss(name: str, ending: str) -> str:
    name = _letters(name, "_.$#@")
    if not name[:1].isalpha() or _SPSS_WORDS.fullmatch(name):
        name = f"v_{name}"
    return cut_to_bytes(name, 64 - len(ending)).rstrip(".") + ending


@dataclass(frozen=True)
class NameRule:
    spell: Callable[[str, str], str]
    """The nearest valid name that has a given ending."""
    ignores_case: bool = False

    def plain(self, name: str) -> str:
        return self.spell(name, "")

    def marked(self, name: str) -> str:
        """For when the plain spelling is shared.

        The mark is a checksum of the name, so that ``from_long`` can tell which column is which.
        """
        return self.spell(name, f"_{zlib.crc32(name.encode()) % 16**4:04x}")

    def _key(self, name: str) -> str:
        return name.casefold() if self.ignores_case else name

    def apply(self, names: Sequence[str]) -> list[str]:
        """Valid names that all differ. One that is valid already stays, unless it is a repeat."""
        sharing = Counter(self._key(self.plain(name)) for name in names)
        taken: set[str] = set()
        chosen = []
        for name in names:
            new = self.plain(name)
            if new != name and sharing[self._key(new)] > 1:
                new = self.marked(name)
            seed = name
            while self._key(new) in taken:
                new = self.marked(seed)
                seed += "_"
            taken.add(self._key(new))
            chosen.append(new)
        return chosen


ANY_NAME = NameRule(lambda name, ending: name + ending)
STATA_NAME = NameRule(_for_stata)
SPSS_NAME = NameRule(_for_spss, ignores_case=True)


def exported_spellings(name: str) -> list[str]:
    """What a Stata or SPSS export may have called a column. The surest come first."""
    rules = (STATA_NAME, SPSS_NAME)
    return [rule.marked(name) for rule in rules] + [rule.plain(name) for rule in rules]


def free_name(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
