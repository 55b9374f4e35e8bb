"""Apostrophes that keep a spreadsheet from running the text of a CSV file, and their removal.

A spreadsheet runs a cell that starts with = or @, or with a sign and then a name or number. One
that expects semicolons or tabs also starts a cell after each of those and after each line end,
whatever the quotation marks. Text that has apostrophes there already gets one more, so that taking
one off always restores it.
"""

import re

_START = r"(?:^|(?<=[;\t\r\n]))"
_SPACE = r"[^\S\t\r\n]"
_NUMBER = rf"[+-]\d+\.?\d*{_SPACE}*(?:[;\t\r\n]|$)"
_LIVE = rf"""'*(?:{_SPACE}|")*(?:[=@]|(?!{_NUMBER})[+-]\W*\w)"""
_UNGUARDED = re.compile(rf"{_START}(?={_LIVE})")
_GUARD = re.compile(rf"{_START}'(?={_LIVE})")


def guarded(cell: object) -> object:
    """
    >>> [guarded(cell) for cell in ("=1+1", "-ve", "-1.5", "a;=1", "+/-")]
    ["'=1+1", "'-ve", '-1.5', "a;'=1", '+/-']
    """
    return _UNGUARDED.sub("'", cell) if isinstance(cell, str) else cell


def unguarded(cell: object) -> object:
    return _GUARD.sub("", cell) if isinstance(cell, str) else cell
