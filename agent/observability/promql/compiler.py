"""Compiling a parsed PromQL query into evaluation steps. What is not supported is refused by name."""

import re
from collections import Counter
from typing import Any

import promql_parser as ast

from agent.errors import suggestion
from agent.observability.promql import steps
from agent.observability.promql.limits import MAX_EXPANSIONS, MAX_PATTERNS, QueryError, unsupported
from agent.observability.promql.ranges import RANGE_FUNCTIONS
from agent.observability.promql.selectors import Matcher, Pattern, Selector
from agent.observability.promql.statistics import REDUCERS
from agent.observability.promql.steps import FUNCTIONS, Step
from agent.observability.promql.text import ARGUMENT_END, Masked
from agent.observability.promql.vectors import Grouping

_ABSENT = "absent_over_time"
_KNOWN_CALLS = [*FUNCTIONS, *RANGE_FUNCTIONS, *REDUCERS, _ABSENT]
_VARIABLE = re.compile(r"\$\{(\w*)\}")
_PLAIN_PATTERN = re.compile(r"(?:[\w-]|\$\{\w*\})*")
_EXPANSION = re.compile(r"\\[pP]|\{[0-9]")
_METRIC_NAME = re.compile(r"[a-zA-Z_:][a-zA-Z0-9_:]*")


class Compiler:
    def __init__(self, masked: Masked, app: str | None, namespace: str) -> None:
        self._masked = masked
        self._app = app
        self._variables = {"app": app, "namespace": namespace}
        self._patterns = self._expansions = 0
        self.metric_names: set[str] = set()

    def compile(self) -> Step:
        try:
            tree = _parse(self._masked.standard)
        except QueryError as error:
            try:
                tree = _parse(self._masked.lenient)
            except QueryError:
                raise error from None
        return self._step(tree)

    def _step(self, node: Any) -> Step:
        match node := _bare(node):
            case ast.NumberLiteral():
                return steps.constant(node.val)
            case ast.VectorSelector():
                return steps.instant(Selector(*self._selection(node), self._app))
            case ast.UnaryExpr():
                return steps.binary("*", steps.constant(-1.0), self._step(node.expr), None, as_bool=False)
            case ast.BinaryExpr():
                return self._binary(node)
            case ast.AggregateExpr():
                return self._aggregation(node)
            case ast.Call():
                return self._call(node.func.name, [_bare(argument) for argument in node.args])
            case ast.MatrixSelector():
                raise unsupported("a range on its own", "; put it in a function such as rate")
        raise unsupported("text outside a label matcher")

    def _binary(self, node: ast.BinaryExpr) -> Step:
        symbol, modifier, grouping = str(node.op), node.modifier, None
        if symbol == "atan2":
            raise unsupported("the operator atan2")
        if modifier:
            if modifier.card == ast.VectorMatchCardinality.ManyToOne:
                raise unsupported("group_left")
            if modifier.card == ast.VectorMatchCardinality.OneToMany:
                raise unsupported("group_right")
            if modifier.fill_values.lhs is not None or modifier.fill_values.rhs is not None:
                raise unsupported("fill")
            if matching := modifier.matching:
                grouping = self._grouping(matching.labels, matching.type == ast.LabelModifierType.Include)
        as_bool = bool(modifier and modifier.return_bool)
        return steps.binary(symbol, self._step(node.lhs), self._step(node.rhs), grouping, as_bool)

    def _aggregation(self, node: ast.AggregateExpr) -> Step:
        name, modifier = str(node.op), node.modifier
        if name not in REDUCERS:
            raise unsupported(f"the aggregation {name}")
        operands = [self._step(argument) for argument in _arguments(node.expr)]
        if len(operands) == 1:
            grouping = modifier and self._grouping(modifier.labels, modifier.type == ast.AggModifierType.By)
            return steps.aggregation(name, operands[0], grouping)
        if modifier or name not in ("min", "max"):
            raise QueryError("only min and max take several arguments, and then without `by` or `without`")
        return steps.extreme(name, operands)

    def _grouping(self, labels: list[str], only: bool) -> Grouping:
        names = frozenset(map(self._masked.unmask, labels))
        if only and "__name__" in names:
            raise unsupported("grouping by __name__")
        return Grouping(names, only)

    def _call(self, name: str, arguments: list[Any]) -> Step:
        if name in FUNCTIONS:
            return FUNCTIONS[name](*map(self._step, arguments))
        if name not in RANGE_FUNCTIONS and name != _ABSENT:
            raise unsupported(f"the function {name}")
        others = [self._step(each) for each in arguments if not isinstance(each, ast.MatrixSelector)]
        (window,) = (each for each in arguments if isinstance(each, ast.MatrixSelector))
        metric, matchers = self._selection(window.vector_selector)
        step = steps.over_range(
            name,
            RANGE_FUNCTIONS["present_over_time" if name == _ABSENT else name],
            Selector(metric, matchers, self._app),
            _seconds(window),
            others[0] if others else None,
        )
        return steps.absence(step, self._fixed_labels(window.vector_selector)) if name == _ABSENT else step

    def _selection(self, node: ast.VectorSelector) -> tuple[str, list[Matcher]]:
        if node.matchers.or_matchers:
            raise unsupported("`or` between label matchers")
        names, matchers = [node.name] if node.name else [], []
        for matcher in node.matchers.matchers:
            if self._masked.unmask(matcher.name) != "__name__":
                matchers.append(self._matcher(matcher))
            else:
                names.append(self._value(matcher) if matcher.op == ast.MatchOp.Equal else "")
        if len(names) != 1 or not _METRIC_NAME.fullmatch(names[0]):
            raise unsupported("a selector without one plain metric name", ", as only named metrics are kept")
        self.metric_names.add(names[0])
        return names[0], matchers

    def _matcher(self, node: ast.Matcher) -> Matcher:
        label, text = self._masked.unmask(node.name), self._masked.unmask(node.value)
        negated = node.op in (ast.MatchOp.NotEqual, ast.MatchOp.NotRe)
        # A pattern that can match one text only is that text, which the store can look up.
        if node.op in (ast.MatchOp.Equal, ast.MatchOp.NotEqual) or _PLAIN_PATTERN.fullmatch(text):
            return Matcher(label, self._value(node), negated)
        self._patterns += 1
        if self._patterns > MAX_PATTERNS:
            raise QueryError(f"the query has more than {MAX_PATTERNS} regular expressions; simplify it")
        self._expansions += len(_EXPANSION.findall(text))
        if self._expansions > MAX_EXPANSIONS:
            raise QueryError(
                f"the query's regular expressions have more than {MAX_EXPANSIONS} Unicode classes"
                " and counted repeats; simplify them"
            )
        pattern = _VARIABLE.sub(lambda match: re.escape(self._variable(match)), text)
        return Matcher(label, Pattern(pattern), negated)

    def _fixed_labels(self, node: ast.VectorSelector) -> frozenset[tuple[str, str]]:
        """The labels that any series of this selector would have."""
        matchers = [(self._masked.unmask(matcher.name), matcher) for matcher in node.matchers.matchers]
        uses = Counter(label for label, _ in matchers)
        return frozenset(
            (label, self._value(matcher))
            for label, matcher in matchers
            if matcher.op == ast.MatchOp.Equal and uses[label] == 1 and label != "__name__"
            if self._value(matcher)
        )

    def _value(self, node: ast.Matcher) -> str:
        return _VARIABLE.sub(self._variable, self._masked.unmask(node.value))

    def _variable(self, match: re.Match[str]) -> str:
        if match[1] not in self._variables:
            raise QueryError(f"the query has the unknown variable {match[0]}; use ${{app}} or ${{namespace}}")
        if (value := self._variables[match[1]]) is None:
            raise QueryError("${app} stands for a function, and this query belongs to none; write its name")
        return value


def _parse(text: str) -> Any:
    try:
        return ast.parse(text)
    except ValueError as error:
        if unknown := re.match(r"unknown function with name '(.*)'", str(error)):
            advice = suggestion(unknown[1], _KNOWN_CALLS)
            raise unsupported(f"the function {unknown[1]}", advice and f".{advice}") from error
        problem = " ".join(str(error).split())[:200]
        if problem == "invalid promql query":
            problem = "check its brackets, operators and commas"
        raise QueryError(f"the query is not valid PromQL: {problem}") from error
    except BaseException as error:
        # A panic in Rust is no `Exception`, so it would pass every handler and end the agent.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise QueryError(f"the query cannot be parsed: {str(error)[:200]}") from error


def _bare(node: Any) -> Any:
    while isinstance(node, ast.ParenExpr):
        node = node.expr
    return node


def _arguments(node: Any) -> list[Any]:
    """Undoes `Masked.lenient`."""
    if not isinstance(node, ast.BinaryExpr) or getattr(node.rhs, "name", None) != ARGUMENT_END:
        return [node]
    inner = node.lhs
    return [*_arguments(inner.lhs), inner.rhs] if isinstance(inner, ast.BinaryExpr) else [inner]


def _seconds(window: ast.MatrixSelector) -> float:
    try:
        return window.range.total_seconds()
    except (OverflowError, ValueError) as error:
        raise QueryError("a range in the query is too long; samples are kept for 30 minutes") from error
