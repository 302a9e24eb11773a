"""Derives the graph of a backward step from the graph of the step itself."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

from .spaces import Domain
from .symbols import Symbol, apply, cast, walk
from .values import Unfusable


def _where(condition: Any, gradient: Any) -> Any:
    return apply("where", condition, gradient, 0.0)


def _larger(g: Any, a: Any, b: Any) -> Any:
    return apply("where", a == b, 0.5 * g, _where(a > b, g))


def _by_angle(g: Any, a: Any, b: Any) -> Any:
    """The gradient over the squared radius. At the origin, an angle has none."""
    square = a * a + b * b
    return _where(square != 0, g / square)


def _digamma(x: Any) -> Any:
    """By reflection to the right of 1/2, ten steps of the recurrence, and the asymptotic series."""
    z = apply("where", x < 0.5, 1.0 - x, x)
    far = z + 10.0
    series = 0.0
    for coefficient in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) / (far * far)
    right = far.log() - 0.5 / far - series - sum(1.0 / (z + n) for n in range(10))
    left = right - math.pi / (math.pi * x.frac()).tan()
    return apply(
        "where", (x < 0) & (x == x.floor()), math.nan, apply("where", x < 0.5, left, right)
    )


# For each argument: from the result's gradient g, the result y and the arguments, to that argument's.
# Ties and corners are settled as torch settles them.
_RULES: dict[str, tuple[Callable[..., Any] | None, ...]] = {
    "add": (lambda g, y, a, b: g, lambda g, y, a, b: g),
    "sub": (lambda g, y, a, b: g, lambda g, y, a, b: -g),
    "mul": (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "div": (lambda g, y, a, b: g / b, lambda g, y, a, b: -g * (y / b)),
    "neg": (lambda g, y, a: -g,),
    "cast": (lambda g, y, a: cast(g, a.kind),),
    "through": (lambda g, y, a: g,),
    "where": (None, lambda g, y, c, a, b: _where(c, g), lambda g, y, c, a, b: _where(~c, g)),
    "max": (lambda g, y, a, b: _where(a >= b, g), lambda g, y, a, b: _where(a < b, g)),
    "min": (lambda g, y, a, b: _where(a <= b, g), lambda g, y, a, b: _where(a > b, g)),
    "maximum": (lambda g, y, a, b: _larger(g, a, b), lambda g, y, a, b: _larger(g, b, a)),
    "minimum": (lambda g, y, a, b: _larger(g, b, a), lambda g, y, a, b: _larger(g, a, b)),
    "abs": (lambda g, y, a: g * a.sign(),),
    "exp": (lambda g, y, a: g * y,),
    "expm1": (lambda g, y, a: g * (y + 1.0),),
    "log": (lambda g, y, a: g / a,),
    "log1p": (lambda g, y, a: g / (1.0 + a),),
    "sqrt": (lambda g, y, a: g / (2.0 * y),),
    "tanh": (lambda g, y, a: g * (1.0 - y * y),),
    "sigmoid": (lambda g, y, a: g * (y * (1.0 - y)),),
    "sin": (lambda g, y, a: g * a.cos(),),
    "cos": (lambda g, y, a: -g * a.sin(),),
    "tan": (lambda g, y, a: g * (1.0 + y * y),),
    "sinh": (lambda g, y, a: g * a.cosh(),),
    "cosh": (lambda g, y, a: g * a.sinh(),),
    "asin": (lambda g, y, a: g / (1.0 - a * a).sqrt(),),
    "acos": (lambda g, y, a: -g / (1.0 - a * a).sqrt(),),
    "atan": (lambda g, y, a: g / (1.0 + a * a),),
    "asinh": (lambda g, y, a: g / (a * a + 1.0).sqrt(),),
    "acosh": (lambda g, y, a: g / (a * a - 1.0).sqrt(),),
    "atanh": (lambda g, y, a: g / (1.0 - a * a),),
    "atan2": (
        lambda g, y, a, b: _by_angle(g, a, b) * b,
        lambda g, y, a, b: -_by_angle(g, a, b) * a,
    ),
    "hypot": (lambda g, y, a, b: g * (a / y), lambda g, y, a, b: g * (b / y)),
    "copysign": (lambda g, y, a, b: _where(a != 0, g * (y / a)), None),
    "exp2": (lambda g, y, a: g * y * math.log(2),),
    "log2": (lambda g, y, a: g / (a * math.log(2)),),
    "log10": (lambda g, y, a: g / (a * math.log(10)),),
    "lgamma": (lambda g, y, a: g * _digamma(a),),
    "erf": (lambda g, y, a: g * (2 / math.sqrt(math.pi) * (-a * a).exp()),),
    "erfc": (lambda g, y, a: g * (-2 / math.sqrt(math.pi) * (-a * a).exp()),),
    "remainder": (lambda g, y, a, b: g, lambda g, y, a, b: -g * (a // b)),
    "fmod": (lambda g, y, a, b: g, lambda g, y, a, b: -g * (a / b).trunc()),
    "power": (
        lambda g, y, a, p: _where(p != 0, g * (p * a ** (p - 1.0))),
        lambda g, y, a, p: _where((a != 0) | (p < 0), g * (y * a.log())),
    ),
}
_RULES.update(max_with_bound=_RULES["maximum"], min_with_bound=_RULES["minimum"])
_RULES.update(max_or_nan=_RULES["max"], min_or_nan=_RULES["min"])
_RULES.update(product=_RULES["mul"], exact_power=_RULES["power"])


def _sum(x: Symbol, axes: Domain, domain: Domain) -> Symbol:
    if not axes:
        return x
    return Symbol("reduce", (x,), x.kind, x.real, domain, ("sum", axes))


def _sources(symbol: Symbol) -> tuple[Any, ...]:
    return (symbol.proxy,) if symbol.op == "through" else symbol.args


def walk_all(roots: list[Symbol]) -> list[Symbol]:
    """Every symbol that the roots or their gradients depend on, each after its inputs."""
    return walk(roots, lambda s: s.inputs if s.proxy is None else [*s.inputs, s.proxy])


def needed_by(value: Symbol) -> list[Symbol]:
    """The loads that a value passes a gradient to."""
    graph = walk([value], lambda s: [*filter(_is_symbol, _sources(s))] if s.requires_grad else [])
    return [symbol for symbol in graph if symbol.op == "load" and symbol.requires_grad]


def _through_reduction(symbol: Any, g: Any) -> Any:
    how, axes = symbol.source
    if how == "sum":
        return g
    chosen = cast(symbol.args[0] == symbol, symbol.kind)
    return g * (chosen / _sum(chosen, axes, symbol.domain))


def gradients(
    seeds: list[tuple[Symbol, Symbol, Domain]], wanted: Collection[Symbol]
) -> dict[Symbol, Symbol]:
    """The gradients of those ``wanted`` loads on which the results depend.

    Args:
        seeds: For each result, its value, its gradient, and the domain in which it is stored.
        wanted: A set of loads.
    """
    graph = walk_all([value for value, _, _ in seeds])
    active: set[Symbol] = set()
    for symbol in graph:
        if symbol in wanted or (
            symbol.requires_grad and active.intersection(filter(_is_symbol, _sources(symbol)))
        ):
            active.add(symbol)
    total: dict[Symbol, Any] = {}

    def add(symbol: Symbol, gradient: Any, domain: Domain) -> None:
        # A value that was broadcast gets the sum over all its uses.
        gradient = _sum(gradient, domain - symbol.domain, symbol.domain)
        total[symbol] = total[symbol] + gradient if symbol in total else gradient

    for value, gradient, domain in seeds:
        if value in active:
            add(value, gradient, domain)
    for symbol in reversed(graph):
        if symbol not in total or symbol.op == "load":
            continue
        g, sources = total[symbol], _sources(symbol)
        if symbol.op == "reduce" and sources[0] not in active:
            continue
        if symbol.op == "reduce":
            add(sources[0], _through_reduction(symbol, g), symbol.domain | symbol.source[1])
            continue
        if symbol.op not in _RULES:
            raise Unfusable(f"the gradient of {symbol.op}")
        for source, rule in zip(sources, _RULES[symbol.op], strict=True):
            if rule is not None and _is_symbol(source) and source in active:
                add(source, rule(g, symbol, *sources), symbol.domain)
    return {symbol: gradient for symbol, gradient in total.items() if symbol in wanted}


def _is_symbol(x: Any) -> bool:
    return isinstance(x, Symbol)


def least_to_save(
    results: list[Symbol], changing: Collection[Symbol], forward: Collection[Symbol]
) -> list[Symbol]:
    """The fewest values that a forward step must save for the backward step to compute the rest.

    That is a minimum cut between the loads that change from step to step and the values that are not
    part of the ``forward`` step.
    """
    room: dict[Any, dict[Any, float]] = defaultdict(dict)

    def link(a: Any, b: Any, capacity: float) -> None:
        room[a][b], room[b][a] = capacity, room[b].get(a, 0.0)

    graph = walk(results)
    late: set[int] = set()
    for symbol in graph:
        key = id(symbol)
        if symbol not in forward:
            late.add(key)
        else:
            link((key, "in"), (key, "out"), 10.0 ** len(symbol.domain))
        for source in symbol.inputs:
            if id(source) not in late:
                link((id(source), "out"), "sink" if key in late else (key, "in"), math.inf)
        if symbol in changing:
            link("source", (key, "in"), math.inf)
    for symbol in (s for s in results if id(s) not in late):
        link((id(symbol), "out"), "sink", math.inf)
    while True:
        came_from: dict[Any, Any] = {"source": None}
        queue = ["source"]
        for node in queue:
            for other, capacity in room[node].items():
                if capacity > 0 and other not in came_from:
                    came_from[other] = node
                    queue.append(other)
        if "sink" not in came_from:
            return [
                s for s in graph if (id(s), "in") in came_from and (id(s), "out") not in came_from
            ]
        path, node = [], "sink"
        while came_from[node] is not None:
            path.append((came_from[node], node))
            node = came_from[node]
        flow = min(room[a][b] for a, b in path)
        for a, b in path:
            room[a][b] -= flow
            room[b][a] += flow


def substituted(roots: list[Symbol], replacements: dict[Symbol, Symbol]) -> list[Symbol]:
    """The graph, with some of its nodes replaced."""
    new = dict(replacements)
    for old in walk(roots, lambda s: [] if s in replacements else s.inputs):
        if old not in new:
            args = tuple(new[a] if isinstance(a, Symbol) else a for a in old.args)
            new[old] = Symbol(old.op, args, old.kind, old.real, old.domain, old.source)
    return [new[root] for root in roots]
