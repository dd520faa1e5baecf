"""The tests of `where`. They are parsed here, and only ever compare and combine a table's columns."""

import itertools
import operator
import re
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from symfd_dask.errors import InputError
from symfd_dask.objects.tables import CATEGORIES

MOST_WORDS, MOST_DEPTH = 1000, 30
_WORD = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*|`[^`]+`)"""
    r"""|(?P<text>'[^']*'|"[^"]*"|[‘’][^‘’]*[‘’]|[“”][^“”]*[“”])|(?P<sign>[<>=!]=|&&|\|\||[-+*/()<>=,&|!~≤≥≠]))"""
)
_SPELLINGS = {"=": "==", "≤": "<=", "≥": ">=", "≠": "!=", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SPELLINGS |= {"!": "not", "~": "not"} | {word: word for word in ("and", "or", "not", "in", "true", "false")}
_COMPARISONS = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne,
}  # fmt: skip
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_EXAMPLE = "length_um > 10 and not on_border"
Lookup = Callable[[str], pd.Series]


class Node(NamedTuple):
    """A word; or an operation on some `parts`, whose `text` has a sign for each part but the first."""

    kind: str
    text: Any = ""
    parts: tuple["Node", ...] = ()


class Test:
    def __init__(self, text: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"where must be a test such as '{_EXAMPLE}', not {text!r}.")
        self.text, self._root = text, _Parser(text).whole()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(_names(self._root)))

    @property
    def constants(self) -> list[tuple[str, str | float]]:
        """Each column that is compared with a plain text or number, and that."""
        return list(dict.fromkeys(_constants(self._root)))

    def passed(self, column: Lookup, rows: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(_truth(self._root, column), rows)


def _names(node: Node) -> Iterator[str]:
    if node.kind == "name":
        yield node.text
    for part in node.parts:
        yield from _names(part)


def _constants(node: Node) -> Iterator[tuple[str, str | float]]:
    for pair in itertools.pairwise(node.parts) if node.kind == "comparison" else ():
        for side, other in (pair, pair[::-1]):
            name = side.parts[0] if side.kind == "abs" else side
            if name.kind == "name" and other.kind in ("text", "number"):
                yield name.text, other.text if other.kind == "text" else float(other.text)
    for part in node.parts:
        yield from _constants(part)


def _words(text: str) -> Iterator[Node]:
    at, end = 0, len(text.rstrip())
    while at < end:
        if not (match := _WORD.match(text, at)):
            raise InputError(
                f"where cannot be read from {text[at:].strip()[:30]!r} on. A test is like '{_EXAMPLE}'."
            )
        kind, word, at = str(match.lastgroup), match[0].strip(), match.end()
        if kind == "sign" or (kind == "name" and word.lower() in _SPELLINGS):
            yield Node("sign", _SPELLINGS.get(word.lower(), word))
        else:
            yield Node(kind, word[1:-1] if kind == "text" else word.strip("`"))


class _Parser:
    """From the loosest bond to the tightest: or, and, not, comparisons, sums, products."""

    def __init__(self, text: str) -> None:
        self._words, self._depth = list(_words(text[: 100 * MOST_WORDS]))[::-1], 0
        if len(self._words) > MOST_WORDS or len(text) > 100 * MOST_WORDS:
            raise InputError(f"where is too long; the limit is {MOST_WORDS:,} words and signs.")

    def whole(self) -> Node:
        root = self._either()
        if self._words:
            raise self._unexpected("'and', 'or' or nothing")
        return root

    def _take(self, *signs: str) -> str | None:
        is_next = self._words and self._words[-1].kind == "sign" and self._words[-1].text in signs
        return self._words.pop().text if is_next else None

    def _require(self, sign: str) -> None:
        if not self._take(sign):
            raise self._unexpected(f"'{sign}'")

    def _unexpected(self, wanted: str) -> InputError:
        if not self._words:
            return InputError(f"where ends too soon; it needs {wanted}.")
        word, hint = self._words[-1].text, f"A test is like '{_EXAMPLE}'."
        if word == ",":
            hint = "Write decimals with a point, and join tests with 'and' or 'or'."
        elif re.fullmatch(r"[nuµμmck]?m[23]?|px|deg", word):
            hint = "A unit belongs to the column's name, as in length_um > 10."
        elif self._words[-1].kind == "name":
            hint = "A column whose name has spaces needs backticks, as in `mean_Alexa 488` > 500."
        return InputError(f"where has {word!r} in place of {wanted}. {hint}")

    def _chain(self, kind: str, part: Callable[[], Node], *signs: str) -> Node:
        parts, found = [part()], []
        while sign := self._take(*signs):
            found.append(sign)
            parts.append(part())
        return Node(kind, tuple(found), tuple(parts)) if found else parts[0]

    def _inner(self, part: Callable[[], Node]) -> Node:
        if self._depth == MOST_DEPTH:
            raise InputError(f"where is nested too deeply; the limit is {MOST_DEPTH}.")
        self._depth += 1
        node = part()
        self._depth -= 1
        return node

    def _either(self) -> Node:
        return self._chain("or", lambda: self._chain("and", self._denial, "and"), "or")

    def _denial(self) -> Node:
        if self._take("not"):
            return Node("not", "", (self._inner(self._denial),))
        left = self._chain("comparison", self._sum, *_COMPARISONS)
        if (sign := self._take("in", "not")) is None:
            return left
        if sign == "not":
            self._require("in")
        self._require("(")
        listed = self._chain(",", self._sum, ",")
        self._require(")")
        choices = listed.parts if listed.kind == "," else (listed,)
        among = Node("or", "", tuple(Node("comparison", ("==",), (left, choice)) for choice in choices))
        return among if sign == "in" else Node("not", "", (among,))

    def _sum(self) -> Node:
        return self._chain("arithmetic", lambda: self._chain("arithmetic", self._value, "*", "/"), "+", "-")

    def _value(self) -> Node:
        if sign := self._take("-", "+"):
            return Node("arithmetic", (sign,), (Node("number", "0"), self._inner(self._value)))
        if word := self._take("true", "false"):
            return Node("truth", word)
        if self._take("("):
            node = self._inner(self._either)
            self._require(")")
            return node
        if not self._words or self._words[-1].kind == "sign":
            raise self._unexpected("a column, a number or a quoted text")
        if (node := self._words.pop()).kind != "name" or not self._take("("):
            return node
        if node.text.lower() != "abs":
            raise InputError(f"where has no function {node.text!r}; its only one is abs.")
        node = Node("abs", "", (self._inner(self._sum),))
        self._require(")")
        return node


def _value(node: Node, column: Lookup) -> np.ndarray:
    """Numbers, truths, or texts, which are empty where they are missing."""
    if node.kind == "name":
        values = column(node.text)
        if pd.api.types.is_numeric_dtype(values):
            return values.to_numpy()
        return values.to_numpy(object, na_value="")
    if node.kind == "text":
        return np.array([node.text], object)
    if node.kind in ("number", "truth"):
        return np.array([float(node.text) if node.kind == "number" else node.text == "true"])
    if node.kind == "abs":
        return np.abs(_numbers(node.parts[0], column))
    if node.kind == "arithmetic":
        total = _numbers(node.parts[0], column)
        for sign, part in zip(node.text, node.parts[1:], strict=True):
            total = _ARITHMETIC[sign](total, _numbers(part, column))
        return total
    if node.kind == "not":
        return ~_truth(node.parts[0], column)
    if node.kind == "comparison":
        pairs = zip(node.text, node.parts, node.parts[1:], strict=False)
        return reduce(np.logical_and, (_compared(*pair, column) for pair in pairs))
    joined = np.logical_and if node.kind == "and" else np.logical_or
    return reduce(joined, (_truth(part, column) for part in node.parts))


def _truth(node: Node, column: Lookup) -> np.ndarray:
    """A column of texts counts where it has one."""
    values = _value(node, column)
    if values.dtype.kind == "O" and node.kind == "name":
        return values != ""
    if values.dtype.kind != "b":
        what = repr(node.text) if isinstance(node.text, str) and node.text else "a number"
        raise InputError(f"where needs a test in place of {what}. Compare it, as in width > 3.")
    return values


def _numbers(node: Node, column: Lookup) -> np.ndarray:
    """Texts such as a dose or a region's id count if they spell a number."""
    values = _value(node, column)
    if node.kind == "text" or (node.kind == "name" and node.text in CATEGORIES):
        raise InputError(f"where has the text {node.text!r} in place of a number.")
    if values.dtype.kind == "O":
        values = pd.to_numeric(
            pd.Series(values, dtype=str).str.normalize("NFKC").str.replace(",", "."), errors="coerce"
        ).to_numpy()
    return values.astype(float)


def _compared(sign: str, left: Node, right: Node, column: Lookup) -> np.ndarray:
    values = [_value(node, column) for node in (left, right)]
    if sign in ("==", "!=") and values[0].dtype.kind == values[1].dtype.kind == "O":
        for name, text in ((left, right), (right, left)):
            known = CATEGORIES.get(name.text, ()) if name.kind == "name" else ()
            if known and text.kind == "text" and text.text not in known:
                raise InputError(f"{name.text} is never {text.text!r}. It is one of: {', '.join(known)}.")
        return _COMPARISONS[sign](*values)
    # In single precision if a column has that, so that a value equals what an export shows of it.
    kind = np.float32 if np.float32 in (values[0].dtype, values[1].dtype) else np.float64
    return _COMPARISONS[sign](_numbers(left, column).astype(kind), _numbers(right, column).astype(kind))
