"""Reading an expression as users of R, Stata, SAS or Python type it, into Python's syntax tree.

Operators bind as in R. Python's own parser will not do: there ``|`` binds tighter than ``==``,
``^`` is not a power, and a dot ends a name.
"""

import ast
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from clbart._formulas.functions import FUNCTIONS, MODULES, REFUSED

_TOKEN = re.compile(
    r"""\s*(?:(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    |(?P<column>`[^`]+`)
    |(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?(?![\w.]))
    |(?P<word>(?:\w+::(?=[\w.]+\())?[\w.]+)
    |(?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||<>|[<>=!~^]=|\S))""",
    re.VERBOSE,
)
_ATTRIBUTES = re.compile(r"(?<=.)\.(?:str|values|cat\.codes)$")
_CONSTANTS: dict[str, Any] = {"Inf": math.inf, "NULL": None, "None": None}
_CONSTANTS |= dict.fromkeys(["TRUE", "True", "true"], True)
_CONSTANTS |= dict.fromkeys(["FALSE", "False", "false"], False)
_HINTS = {
    "#": "write an interaction as a:b, or as a*b with both main effects",
    "$": "name a column by itself, without its table",
    "~": "give only the terms, with no outcome and no ~",
    ".": "write is.na(x) for a missing value, and name each column that is meant",
    **dict.fromkeys("'\"`", "the quote is not closed"),
    **dict.fromkeys("‘’“”", "use straight quotes"),
}


class Range(ast.operator):
    """R's ``:``, which between terms is an interaction."""


class Within(ast.operator):
    """R's ``%in%``, which binds tighter than Python's ``in``."""


_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_OPERATORS: dict[str, tuple[int, Any]] = {
    spelling: (level, operator)
    for level, operator, spellings in [
        (_OR, ast.Or, "| || or"),
        (_AND, ast.And, "& && and"),
        (_COMPARE, ast.Eq, "== = eq"),
        (_COMPARE, ast.NotEq, "!= ~= ^= <> ne"),
        (_COMPARE, ast.Lt, "< lt"),
        (_COMPARE, ast.LtE, "<= le"),
        (_COMPARE, ast.Gt, "> gt"),
        (_COMPARE, ast.GtE, ">= ge"),
        (_COMPARE, ast.In, "in"),
        (_COMPARE, ast.NotIn, "not"),
        (_SUM, ast.Add, "+"),
        (_SUM, ast.Sub, "-"),
        (_PRODUCT, ast.Mult, "*"),
        (_PRODUCT, ast.Div, "/"),
        (_PRODUCT, ast.Mod, "%"),
        (_PRODUCT, ast.FloorDiv, "//"),
        (_SPECIAL, ast.Mod, "%%"),
        (_SPECIAL, ast.FloorDiv, "%/%"),
        (_SPECIAL, Within, "%in%"),
        (_RANGE, Range, ":"),
        (_POWER, ast.Pow, "^ **"),
    ]
    for spelling in spellings.split()
}


@dataclass
class Token:
    """A piece of the text, and where it stands."""

    kind: str
    text: str
    start: int
    end: int


def tokens(text: str) -> Iterator[Token]:
    """Split text into quoted text, columns in backticks, numbers, words and signs."""
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        yield Token(kind, match[kind], *match.span(kind))


class _Parser:
    """Precedence climbing. A call's ``func`` is a function's whole name, or else a method."""

    def __init__(self, text: str) -> None:
        self.ahead = [Token("end", "", len(text), len(text))] * 2 + list(tokens(text))[::-1]
        self.end = 0

    @property
    def next(self) -> Token:
        """The token that has not been read yet."""
        return self.ahead[-1]

    def take(self) -> Token:
        """Read a token."""
        if self.next.kind == "end":
            raise self.unexpected(self.next)
        self.end = self.next.end
        return self.ahead.pop()

    def skip(self, text: str) -> bool:
        """Read the next token if it is this one."""
        return self.next.text.lower() == text and bool(self.take())

    def expect(self, text: str) -> None:
        """Read a token that must come next."""
        if not self.skip(text):
            raise self.unexpected(self.next)

    def unexpected(self, token: Token) -> SyntaxError:
        """Describe a token that is out of place."""
        if token.kind == "end":
            return SyntaxError("it ends too early, or a bracket is not closed")
        hint = f": {_HINTS[token.text]}" if token.text in _HINTS else ""
        return SyntaxError(f"{token.text} is out of place at character {token.start + 1}{hint}")

    def placed(self, node: ast.expr, start: int) -> ast.expr:
        """Record which part of the text a node was read from."""
        node.col_offset, node.end_col_offset = start, self.end
        return node

    def level(self) -> int:
        """Say how tightly the next token binds, or 0 if it is no operator."""
        return _OPERATORS.get(self.next.text.lower(), (0,))[0]

    def expression(self, above: int = 0) -> ast.expr:
        """Read operands, and the operators between them that bind tighter than a level."""
        start = self.next.start
        return self.operations(self.placed(self.operand(above), start), start, above)

    def operations(self, left: ast.expr, start: int, above: int) -> ast.expr:
        """Carry on an expression after its first operand."""
        chain = None
        while (level := self.level()) > above:
            operator = _OPERATORS[self.take().text.lower()][1]()
            if isinstance(operator, ast.NotIn):
                self.expect("in")
            right = self.expression(_SIGN if level == _POWER else level)
            if level == _COMPARE:
                left = chain = chain if chain is left else ast.Compare(left, [], [])
                chain.ops.append(operator)
                chain.comparators.append(right)
            elif level < _NOT:
                left = ast.BoolOp(operator, [left, right])
            else:
                left = ast.BinOp(left, operator, right)
            self.placed(left, start)
        return left

    def operand(self, above: int) -> ast.expr:
        """Read a value, with any sign or negation before it."""
        token, after = self.next, self.ahead[-2]
        if self.skip("-") or self.skip("+"):
            sign = ast.USub() if token.text == "-" else ast.UAdd()
            return ast.UnaryOp(sign, self.expression(_SIGN))
        if token.text.lower() == "not" and (after.kind not in ("sign", "end") or after.text == "("):
            self.take()
            return ast.UnaryOp(ast.Not(), self.expression(_NOT))
        if self.skip("!") or self.skip("~"):
            # R negates all of `!a * b`, and Stata only a. Nobody means (!a) > 5, though.
            negated = self.expression(_SIGN)
            if self.next.text == "%in%" or (self.level() == _COMPARE and above < _COMPARE):
                negated = self.operations(negated, after.start, max(above, _NOT))
            elif token.text == "!" and self.level() > _NOT:
                raise SyntaxError(
                    "R and Stata differ on what ! negates: write !(a + b) or (!a) + b"
                )
            return ast.UnaryOp(ast.Not(), negated)
        value = self.placed(self.value(), token.start)
        while True:
            if self.next.text == "(" and isinstance(value, ast.Attribute):
                value = self.call(value)
            elif self.next.kind == "word" and re.match(r"\.\w", self.next.text):
                value = _attributes(value, self.take().text)
            elif self.skip("["):
                value = ast.Subscript(value, self.position())
            else:
                return value
            self.placed(value, token.start)

    def value(self) -> ast.expr:
        """Read a constant, a name, a call, or what is in brackets."""
        token = self.take()
        if token.kind == "text":
            with warnings.catch_warnings(action="ignore"):  # '\d' is a pattern, not an escape.
                return ast.Constant(ast.literal_eval(token.text))
        if token.kind == "number":
            digits = token.text.removesuffix("L")
            return ast.Constant(int(digits) if re.fullmatch(r"[\d_]+", digits) else float(digits))
        if token.kind == "column":
            return ast.Name(token.text[1:-1])
        if token.kind == "word" and token.text.strip("."):
            return self.word(token.text.rpartition(":")[2])
        if token.text == "(":
            first = self.expression()
            if self.skip(")"):
                return first
            self.expect(",")
            return ast.List([first, *(self.expression() for _ in self.items(")"))])
        if token.text == "[":
            return ast.List([self.expression() for _ in self.items("]")])
        if token.text == "{":
            return self.braces()
        raise self.unexpected(token)

    def word(self, word: str) -> ast.expr:
        """Read a word, whose dots belong to a name unless they lead to a method."""
        called, (owner, dot, _) = self.next.text == "(", word.rpartition(".")
        if word in _CONSTANTS:
            return ast.Constant(_CONSTANTS[word])
        if dot and (module := word.partition(".")[0]) in MODULES:
            return _attributes(ast.Constant(MODULES[module]), word.removeprefix(module))
        if called and (not owner or owner in ("as", "is") or word in FUNCTIONS or word in REFUSED):
            return self.call(ast.Name(word))
        name = _ATTRIBUTES.sub("", owner.removesuffix(".cat") if called else word)
        return _attributes(ast.Name(name), word.removeprefix(name))

    def items(self, closing: str) -> Iterator[None]:
        """Pause at each item of a list, for the caller to read it."""
        while not self.skip(closing):
            yield
            if self.next.text != closing:
                self.expect(",")

    def call(self, function: ast.expr) -> ast.Call:
        """Read a function's arguments."""
        call = ast.Call(function, [], [])
        self.expect("(")
        for _ in self.items(")"):
            if self.next.kind == "word" and self.ahead[-2].text == "=":
                name, _ = self.take().text, self.take()
                if any(name == keyword.arg for keyword in call.keywords):
                    raise SyntaxError(f"{name} is given twice")
                call.keywords.append(ast.keyword(name, self.expression()))
            elif call.keywords:
                raise SyntaxError("compare with ==, and put named arguments last")
            else:
                call.args.append(self.expression())
        return call

    def braces(self) -> ast.expr:
        """Read a mapping, or a set. A set of one is formulaic's other spelling of ``I()``."""
        keys, values = [], []
        for _ in self.items("}"):
            start, key = self.next.start, self.expression(_RANGE)
            if self.skip(":"):
                values.append(self.expression())
            keys.append(self.operations(key, start, 0))
        return ast.Dict([*keys], values) if values else ast.Set(keys)

    def position(self) -> ast.expr:
        """Read what is between the square brackets after a value."""
        start = self.next.start
        first = ast.Constant(None) if self.next.text == ":" else self.expression(_RANGE)
        if self.skip(":"):
            first = ast.Slice(first, None if self.next.text == "]" else self.expression())
        position = self.operations(first, start, 0)
        self.expect("]")
        return position


def _attributes(value: ast.expr, dotted: str) -> ast.expr:
    for attribute in dotted.split(".")[1:]:
        if not attribute.isidentifier() or attribute.startswith("_"):
            raise SyntaxError(f".{attribute} is not a method")
        value = ast.Attribute(value, attribute)
    return value


def parse(text: str) -> ast.expr:
    """Read an expression, or raise a SyntaxError that says what is wrong with it."""
    parser = _Parser(text)
    tree = parser.expression()
    if parser.next.kind != "end":
        raise parser.unexpected(parser.next)
    return tree


def typed(node: ast.expr, text: str) -> str:
    """Return the part of a text that a node was read from."""
    return text[node.col_offset : node.end_col_offset]


def is_bracketed(text: str) -> bool:
    """Say whether one pair of parentheses encloses all of a text."""
    steps = ({"(": 1, ")": -1}.get(token.text, 0) for token in tokens(text))
    return text.startswith("(") and list(itertools.accumulate(steps)).count(0) == 1
