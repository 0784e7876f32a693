"""The grammar of a condition's `where`. It is parsed into comparisons, and never run as code."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NoReturn

_OPERATORS = ("==", "!=", "<=", ">=", "<", ">")
_KEYWORDS = ("and", "or", "not", "in", "is")
_BOOLEANS = {"true": 1.0, "false": 0.0}
_NUMBER = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?(?![\w.])"
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(rf"""{_NUMBER}|{_NAME}|'[^']*'|"[^"]*"|`[^`]+`|[=!<>~&|]+|[\w.]+|\S""")
_MOST_NESTED = 50
_FOR_MISSING = "Ask for a missing value as in `rt is missing` or `rt is not missing`"
# What to do about a token that has no place in the grammar
_ADVICE = {
    "=|===": "Write == to compare",
    "<>|~=": "Write !=",
    "=<|=>": "Write <= or >=",
    "&+": "Write `and`",
    r"\|+": "Write `or`",
    "[!~]": "Write `not`",
    "[\u2018\u2019\u201a\u201c\u201d\u201e\u00b4]": "Use straight quotes, as in hand == 'left'",
    "['\"`]": "Close the quotation",
    ",": "Write numbers with a decimal point, and join comparisons with `and` or `or`",
    "[-+*/%].*": "There is no arithmetic. Put a column's name in backticks if it has such signs",
}


@dataclass(frozen=True)
class Column:
    name: str


Operand = Column | float | str


@dataclass(frozen=True)
class Comparison:
    left: Operand
    operator: str
    right: Operand


@dataclass(frozen=True)
class Missing:
    column: Column


@dataclass(frozen=True)
class Logic:
    word: Literal["and", "or", "not"]
    parts: tuple[Rule, ...]


Rule = Comparison | Missing | Logic


def parse_where(text: str) -> Rule:
    """Raises ValueError with the cause and the fix."""
    parser = _Parser(text)
    rule = parser.alternatives()
    if parser.tokens:
        parser.refuse("`and` or `or`")
    return rule


def quoted_texts(rule: Rule) -> Iterator[tuple[Column, str]]:
    """Each text in quotes, with the column that it is compared with."""
    if isinstance(rule, Logic):
        for part in rule.parts:
            yield from quoted_texts(part)
    elif isinstance(rule, Comparison):
        for column, text in ((rule.left, rule.right), (rule.right, rule.left)):
            if isinstance(column, Column) and isinstance(text, str):
                yield column, text


def _joined(word: Literal["and", "or"], parts: list[Rule]) -> Rule:
    return parts[0] if len(parts) == 1 else Logic(word, tuple(parts))


def _comparison(left: Operand, operator: str, right: Operand) -> Comparison:
    if not (isinstance(left, Column) or isinstance(right, Column)):
        raise ValueError(
            f"{left!r} {operator} {right!r} compares no column. Write a column's name without "
            "quotes, or in backticks"
        )
    for text in (side for side in (left, right) if isinstance(side, str)):
        if operator not in ("==", "!="):
            raise ValueError(
                f"{operator} compares numbers, but {text!r} is text. Write a number without "
                "quotes, or use == or `in`"
            )
        if text.lower() in ("", "n/a", "#n/a"):
            raise ValueError(f"{text!r} is no value, and equals nothing. {_FOR_MISSING}")
    return Comparison(left, operator, right)


class _Parser:
    """As in Python, `or` binds least, then `and`, then `not`, then a comparison."""

    def __init__(self, text: str) -> None:
        self.text, self.depth = text, 0
        self.tokens = [match[0] for match in _TOKEN.finditer(unicodedata.normalize("NFC", text))]

    def refuse(self, expected: str) -> NoReturn:
        if not self.tokens:
            raise ValueError(f"{self.text!r} ends where {expected} should follow. Add it")
        token = self.tokens[0]
        advice = next(
            (advice for pattern, advice in _ADVICE.items() if re.fullmatch(pattern, token)),
            "Write comparisons as in correct == 1 and hand in ['left', 'both'] and "
            "`reaction time` < 0.8",
        )
        raise ValueError(f"{self.text!r} has {token} where {expected} should be. {advice}")

    def take(self, *words: str) -> str:
        """The next token if it is one of `words`, or else ""."""
        return self.tokens.pop(0).lower() if self.tokens and self.tokens[0].lower() in words else ""

    def require(self, word: str) -> None:
        if not self.take(word):
            self.refuse(f"`{word}`")

    def alternatives(self) -> Rule:
        return self._series("or", lambda: self._series("and", self._term))

    def _series(self, word: Literal["and", "or"], part: Callable[[], Rule]) -> Rule:
        parts = [part()]
        while self.take(word):
            parts.append(part())
        return _joined(word, parts)

    def _term(self) -> Rule:
        if not (opening := self.take("not", "(")):
            return self._test()
        self.depth += 1
        if self.depth > _MOST_NESTED:
            raise ValueError(f"it is nested over {_MOST_NESTED} deep. Write it more simply")
        if opening == "not":
            rule: Rule = Logic("not", (self._term(),))
        else:
            rule = self.alternatives()
            self.require(")")
        self.depth -= 1
        return rule

    def _test(self) -> Rule:
        left = self._operand()
        if isinstance(left, Column) and self.take("is"):
            negated = self.take("not")
            self.require("missing")
            return Logic("not", (Missing(left),)) if negated else Missing(left)
        if self.take("not"):
            self.require("in")
            return Logic("not", (self._membership(left),))
        if self.take("in"):
            return self._membership(left)
        chain: list[Rule] = []
        while operator := self.take(*_OPERATORS):
            right = self._operand()
            chain.append(_comparison(left, operator, right))
            left = right
        if not chain:
            self.refuse("a comparison such as == 1")
        return _joined("and", chain)

    def _membership(self, left: Operand) -> Rule:
        self.require("[")
        members = [self._operand()]
        while self.take(","):
            members.append(self._operand())
        self.require("]")
        return _joined("or", [_comparison(left, "==", member) for member in members])

    def _operand(self) -> Operand:
        token = self.tokens[0] if self.tokens else ""
        operand: Operand
        if token.lower() in ("nan", "na", "none", "null") or self.tokens[:3] == ["n", "/", "a"]:
            raise ValueError(f"nothing equals a missing value. {_FOR_MISSING}")
        if token.lower() in _BOOLEANS:
            operand = _BOOLEANS[token.lower()]
        elif re.fullmatch(_NUMBER, token):
            operand = float(token)
        elif re.fullmatch(_NAME, token) and token.lower() not in _KEYWORDS:
            operand = Column(token)
        elif len(token) > 1 and token[0] in "'\"`":
            operand = Column(token[1:-1].strip()) if token[0] == "`" else token[1:-1].strip()
        else:
            self.refuse("a column, a number or a text in quotes")
        del self.tokens[0]
        return operand
