"""Users' formulas: parsed against an allow-list into an expression, and never executed."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, NoReturn

from sfilter.kernels.expression import THETA, Expression, T, constant
from sfilter.models import functions
from sfilter.models.functions import FUNCTIONS, UNRESERVED, Function, Value
from sfilter.models.prior import complex_pairs
from sfilter_api.errors import InvalidInputError, unknown_name

# Of a formula with its definitions written out. Each call is inlined, and takes time to compile.
MAX_LENGTH = 2000
MAX_NESTING = 32
MAX_CALLS = 100
# Of all the formulas of one model, where a definition counts once.
MAX_CALLS_IN_ALL = 500

_BUILT_IN_NAMES = {"t": T, "theta": THETA, "pi": constant(math.pi)}
RESERVED_NAMES = frozenset(_BUILT_IN_NAMES) | frozenset(FUNCTIONS)
_FUNCTIONS = FUNCTIONS | UNRESERVED

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:j\b)?)"
    r"|(?P<function>[^\W\d]\w*(?=\s*\())|(?P<name>[^\W\d]\w*)"
    r"""|(?P<label>'[^']*'|"[^"]*")|(?P<symbol>\*\*|[=!]=|\S)"""
)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Parsed(NamedTuple):
    """A formula's value, and its size when its definitions are written out."""

    value: Value
    length: int
    nesting: int
    calls: int


def names_in(text: str, definitions: Mapping[str, str] = {}) -> set[str]:
    """Those that are no functions, with those of the definitions that it uses."""
    found, texts = set[str](), [text]
    while texts:
        names = {match["name"] for match in _TOKEN.finditer(texts.pop()) if match["name"]}
        texts += [definitions[name] for name in names - found if name in definitions]
        found |= names
    return found


def in_order(formulas: Mapping[str, str], table: str) -> list[str]:
    """Each name after those that its formula uses. A cycle is refused."""
    uses = {name: sorted(names_in(text) & formulas.keys()) for name, text in formulas.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        reason = f"depends on itself ({' uses '.join(cycle)})"
        raise InvalidInputError(f"{table}.{cycle[0]}", reason) from None


def check_name(name: str, field: str, taken: Iterable[str]) -> None:
    """Of a definition or a derived quantity."""
    if not name.isidentifier() or name in RESERVED_NAMES:
        reason = "use letters, digits and _, and avoid t, theta, pi and the functions"
        raise InvalidInputError(field, f"cannot be a name: {reason}")
    if name in taken:
        raise InvalidInputError(field, "is the name of a parameter or a setting; rename it")


class Scope:
    """What formulas may use: `names`, the `definitions`, and the `labels` of each named setting.

    A pair of names x_i and x_q makes the complex x. An error gives the column and quotes the place.
    """

    def __init__(
        self,
        names: Mapping[str, Expression],
        definitions: Mapping[str, str] = {},
        labels: Mapping[str, Sequence[str]] = {},
    ) -> None:
        self.values = {i[:-2]: Value(names[i], names[q]) for i, q in complex_pairs(names)}
        self.values |= {name: Value(each) for name, each in {**names, **_BUILT_IN_NAMES}.items()}
        self.labels = {"t": (), "theta": (), **labels}
        self.definitions, self.defined, self.calls = definitions, dict[str, _Parsed](), 0
        self._order = in_order(definitions, "define")
        for name in definitions:
            check_name(name, f"define.{name}", self.values)

    def complex(self, text: str, field: str) -> Value:
        used = names_in(text, self.definitions)
        for name in self._order:
            if name in used and name not in self.defined:
                self.defined[name] = _Parser(self.definitions[name], self, f"define.{name}")()
        return _Parser(text, self, field)().value

    def real(self, text: str, field: str) -> Expression:
        if not (value := self.complex(text, field)).is_real:
            reason = "is complex, and must be real: take real(…) or abs(…)**2"
            raise InvalidInputError(field, reason)
        return value.real


class _Parser:
    """Recursive descent, with Python's precedence; `^` is a power too."""

    def __init__(self, text: str, scope: Scope, field: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InvalidInputError(field, f"has {len(text)} characters; the limit is {MAX_LENGTH}")
        self._text, self._scope, self._field = text, scope, field
        found = [_Token(m.lastgroup or "", m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self._tokens = [*[_Token("end", "", len(text))] * 2, *reversed(found)]
        self._length, self._nesting, self._deepest, self._calls = len(text), 0, 0, 0

    def __call__(self) -> _Parsed:
        value = self._expression()
        self._expect("", "an operator such as *")
        return _Parsed(value, self._length, self._deepest, self._calls)

    def _expression(self) -> Value:
        return self._comparison() if self._tokens[-2].text in ("==", "!=") else self._sum()

    def _comparison(self) -> Value:
        """A setting, and one of its labels or a number."""
        name, operator, labels = self._tokens.pop(), self._tokens.pop(), self._scope.labels
        if name.text not in labels:
            self._fail(name, f"only a setting can be compared, and {name.text[:20]} is none")
        token, own = self._tokens[-1], labels[name.text]
        if own:
            if token.kind != "label":
                self._fail(token, f"expected a label of {name.text} in quotes, such as {own[0]!r}")
            if (label := self._tokens.pop().text[1:-1]) not in own:
                self._fail(token, unknown_name(f"{name.text} label", label, own))
            number = float(own.index(label))
        elif token.kind == "label":
            self._fail(token, f"{name.text} has no labels; list them in [settings] as its values")
        else:
            if (value := self._factor()).real.variables or not value.is_real:
                self._fail(token, "expected a number; put the comparison in brackets of its own")
            number = value.real.value
        is_equal = functions.is_equal(self._scope.values[name.text].real, number)
        return Value(is_equal if operator.text == "==" else 1 - is_equal)

    def _sum(self) -> Value:
        result = self._product()
        while operator := self._take("+", "-"):
            operation = functions.add if operator == "+" else functions.subtract
            result = operation(result, self._product())
        return result

    def _product(self) -> Value:
        result = self._factor()
        while operator := self._take("*", "/"):
            operation = functions.multiply if operator == "*" else functions.divide
            result = operation(result, self._factor())
        return result

    def _factor(self) -> Value:
        first = self._tokens[-1]
        self._nesting += 1
        self._grow(first)
        if sign := self._take("+", "-"):
            result = self._factor()
            result = Value(-result.real, -result.imag) if sign == "-" else result
        else:
            result = self._atom()
            if self._take("**", "^"):
                result = self._call(first, FUNCTIONS["pow"], result, self._factor())
        if not all(math.isfinite(part.value) for part in result):
            self._fail(first, "this is not a finite number")
        self._nesting -= 1
        return result

    def _atom(self) -> Value:
        if self._tokens[-1].kind in ("number", "name", "function"):
            token = self._tokens.pop()
            if token.kind == "number":
                number = complex(token.text)
                return Value(constant(number.real), constant(number.imag))
            is_call = token.kind == "function" and token.text in _FUNCTIONS
            return self._function(token) if is_call else self._name(token)
        self._expect("(", "a number, a name or (")
        result = self._expression()
        self._expect(")", "an operator or )")
        return result

    def _name(self, token: _Token) -> Value:
        name, scope = token.text, self._scope
        if labels := scope.labels.get(name):
            self._fail(token, f"{name} is no number; write ({name} == {labels[0]!r})")
        if name in scope.values:
            return scope.values[name]
        if name in scope.defined:
            value, length, nesting, calls = scope.defined[name]
            self._grow(token, length + 2 - len(name), nesting, calls)
            return value
        if name in _FUNCTIONS:
            self._expect("(", f"( after {name}")
        known = _FUNCTIONS if token.kind == "function" else [*scope.values, *scope.definitions]
        return self._fail(token, unknown_name(token.kind, name, known))

    def _function(self, token: _Token) -> Value:
        self._tokens.pop()
        function, arguments = _FUNCTIONS[token.text], [self._expression()]
        while self._take(","):
            arguments.append(self._expression())
        self._expect(")", "an operator or )")
        if (wanted := function.arguments) != len(arguments):
            self._fail(token, f"{token.text} takes {wanted} argument(s), not {len(arguments)}")
        if function.is_real and not all(each.is_real for each in arguments):
            self._fail(token, f"{token.text} takes no complex number")
        return self._call(token, function, *arguments)

    def _call(self, token: _Token, function: Function, *arguments: Value) -> Value:
        self._grow(token, calls=1)
        self._scope.calls += 1
        if self._scope.calls > MAX_CALLS_IN_ALL:
            self._fail(token, f"the model has more than {MAX_CALLS_IN_ALL} functions and powers")
        return function.of(*arguments)

    def _grow(self, token: _Token, length: int = 0, nesting: int = 0, calls: int = 0) -> None:
        self._length, self._calls = self._length + length, self._calls + calls
        self._deepest = max(self._deepest, self._nesting + nesting)
        expanded = " with [define] written out" if self._length != len(self._text) else ""
        if self._length > MAX_LENGTH:
            self._fail(token, f"more than {MAX_LENGTH} characters{expanded}")
        if self._deepest > MAX_NESTING:
            self._fail(token, f"nested more than {MAX_NESTING} deep{expanded}")
        if self._calls > MAX_CALLS:
            self._fail(token, f"more than {MAX_CALLS} functions and powers{expanded}")

    def _take(self, *symbols: str) -> str:
        return self._tokens.pop().text if self._tokens[-1].text in symbols else ""

    def _expect(self, symbol: str, wanted: str) -> None:
        token = self._tokens[-1]
        if token.text != symbol:
            found = repr(token.text[:20]) if token.text else "the end"
            self._fail(token, f"expected {wanted}, found {found}")
        self._tokens.pop()

    def _fail(self, token: _Token, reason: str) -> NoReturn:
        before = self._text[max(0, token.start - 20) : token.start]
        place = f"{before}>>>{self._text[token.start : token.start + 20]}"
        raise InvalidInputError(self._field, f"column {token.start + 1}, at {place!r}: {reason}")
