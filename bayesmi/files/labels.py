"""What ``read`` keeps of a file's labels, which travel with the frame in its ``attrs``.

``attrs["labels"]`` has each variable's label. ``attrs["codes"]`` has the value labels, as JSON text
since pandas copies the attributes deeply at every step.
"""

import json
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from bayesmi.formatting import variable_labels

Code: TypeAlias = float | str
ValueLabels: TypeAlias = Mapping[Code, str]


class FileCodes(NamedTuple):
    labels: ValueLabels
    of_levels: bool  # whether the column was read as those labels, and not as the codes


class Labels(NamedTuple):
    """Both are by column."""

    variables: Mapping[Hashable, str]
    values: Mapping[Hashable, FileCodes]

    @classmethod
    def of(cls, *frames: pd.DataFrame) -> "Labels":
        found = [cls.read(frame.attrs) for frame in frames]
        return cls(
            {name: text for own in found for name, text in own.variables.items()},
            {name: known for own in found for name, known in own.values.items()},
        )

    @classmethod
    def read(cls, attrs: Mapping[Hashable, object]) -> "Labels":
        """Attributes of these names that are somebody else's are passed over."""
        try:
            columns = json.loads(str(attrs.get("codes"))).items()
            values = {
                name: FileCodes({code: str(text) for code, text in pairs}, bool(of_levels))
                for name, (pairs, of_levels) in columns
            }
        except (ValueError, TypeError, AttributeError):
            values = {}
        return cls(variable_labels(attrs), values)

    def renamed(self, names: Mapping[Any, str]) -> "Labels":
        return Labels(
            {names.get(name, name): text for name, text in self.variables.items()},
            {names.get(name, name): known for name, known in self.values.items()},
        )

    @property
    def attrs(self) -> dict[Hashable, object]:
        found: dict[Hashable, object] = {"labels": dict(self.variables)} if self.variables else {}
        if self.values:
            pairs = {
                str(name): (list(own.labels.items()), own.of_levels)
                for name, own in self.values.items()
            }
            found["codes"] = json.dumps(pairs)
        return found
