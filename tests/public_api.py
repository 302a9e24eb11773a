"""The public API as text. ``python -m tests.public_api`` adds what is new to ``public_api.txt``.

That file only grows. Where a signature has gained optional arguments, it holds the older one too.

Annotations and all that is inherited from torch are left out, so the text is the same with any version
of Python or torch.
"""

import argparse
import ast
import functools
import inspect
import re
from pathlib import Path

import torchbio as bio
from torchbio._cli.command import _parser

SNAPSHOT = Path(__file__).with_suffix(".txt")
PROTOCOLS = {
    f"__{name}__"
    for name in (
        *("call", "contains", "delitem", "enter", "exit", "getitem", "iter", "len", "setitem"),
        *("add", "and", "mul", "or", "sub"),
    )
}


def ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] == "torchbio"


def exported(package):
    for name in sorted(package.__all__):
        thing = getattr(package, name)
        yield f"{package.__name__}.{name}", thing
        if inspect.ismodule(thing):
            yield from exported(thing)


class Shown:
    """A default value, without addresses or the reprs of other libraries."""

    def __init__(self, value):
        self.value = value

    def __repr__(self):
        value = self.value
        if isinstance(value, tuple | list):
            return repr((tuple if isinstance(value, tuple) else list)(map(Shown, value)))
        if isinstance(value, dict):
            return repr({key: Shown(item) for key, item in value.items()})
        if value is None or isinstance(value, bool | int | float | str | bytes):
            return repr(value)
        if type(value).__module__ == "dataclasses":
            return "<factory>"
        return getattr(value, "__name__", f"<{type(value).__name__}>")


def signature(function, *, bound=False):
    parameters = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else Shown(p.default))
        for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters[bound:]))


def describe_member(name, member):
    if isinstance(member, property | functools.cached_property):
        return f"{name}: property" + (", settable" if getattr(member, "fset", None) else "")
    if isinstance(member, classmethod | staticmethod):
        arguments = signature(member.__func__, bound=isinstance(member, classmethod))
        return f"{name}{arguments}: {type(member).__name__}"
    if inspect.isfunction(inspect.unwrap(member)):
        return name + signature(member, bound=True)
    return name


def own_ancestry(kind, public):
    """The class, and the private ancestors that no public ancestor stands for."""
    covered = {a for base in kind.__mro__[1:] if base in public for a in base.__mro__}
    return [base for base in kind.__mro__ if ours(base) and base not in covered]


def own_members(kind, public):
    found = {}
    for base in reversed(own_ancestry(kind, public)):
        found |= {n: m for n, m in vars(base).items() if not n.startswith("_") or n in PROTOCOLS}
    return dict(sorted(found.items()))


def constructors(kind, public):
    """Its signature, and those of the private ancestors that its ``**options`` go to."""
    own = own_ancestry(kind, public)
    for number, base in enumerate(b for b in kind.__mro__ if ours(b)):
        made = vars(base).get("__init__") or getattr(vars(base).get("__new__"), "__func__", None)
        if made is not None and (base in own or not number):
            if (text := signature(made, bound=True)) != "()":
                yield text
            if "**" not in text:
                return


def describe_class(name, kind, public, *, constructed=True):
    above = [b for b in kind.__mro__[1:] if b in public or not ours(b)]
    nearest = [b for b in above if not any(o is not b and b in o.__mro__ for o in above)]
    yield f"class {name}({', '.join(base.__name__ for base in nearest if base is not object)})"
    if constructed:
        yield from (f"{name}{text}" for text in constructors(kind, public))
    parents = [base for base in above if ours(base)]
    for key, member in own_members(kind, public).items():
        # Whether a class overrides a method or inherits it makes no difference to its users.
        inherited = [inspect.getattr_static(base, key) for base in parents if key in dir(base)]
        if (text := describe_member(key, member)) not in (
            describe_member(key, m) for m in inherited
        ):
            yield f"{name}.{text}"


def returned_classes(things, public):
    """Classes that are not exported, but that public functions hand out."""
    members = [m for kind in public for m in own_members(kind, public).values()]
    for function in filter(inspect.isfunction, (getattr(m, "fget", m) for m in things + members)):
        function = inspect.unwrap(function)
        for word in re.findall(r"\w+", str(function.__annotations__.get("return", ""))):
            kind = function.__globals__.get(word)
            if inspect.isclass(kind) and ours(kind) and kind not in public:
                yield kind


def command_line(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from command_line(command)
        elif not isinstance(action, argparse._HelpAction):
            name = " ".join(action.option_strings) or action.metavar or action.dest
            kind = type(action).__name__.strip("_").removesuffix("Action")
            about = {key: getattr(action, key) for key in ("nargs", "default", "choices")}
            about = {} if action.nargs == 0 else about
            shown = [f"{key}={Shown(value)}" for key, value in about.items() if value is not None]
            yield f"$ {parser.prog} {name}: {', '.join([kind, *shown, *['required'] * action.required])}"


def describe():
    things = dict(exported(bio))
    public = set(filter(inspect.isclass, things.values()))
    lines = []
    for name, thing in things.items():
        if inspect.isclass(thing):
            lines += describe_class(name, thing, public)
        elif inspect.ismodule(thing):
            lines.append(f"package {name}")
        else:
            lines.append(name + (signature(thing) if inspect.isroutine(thing) else ""))
    for kind in sorted(set(returned_classes([*things.values()], public)), key=lambda k: k.__name__):
        lines += describe_class(f"<{kind.__name__}>", kind, public, constructed=False)
    lines += command_line(_parser())
    return "".join(f"{line.replace('torchbio.', '', 1)}\n" for line in lines)


def parameters_in(line):
    """Split a line into its name, its parameters and the rest, or give None if it has none."""
    found = re.fullmatch(r"([^ (]+)\((.*)\)(: \w+)?", line)
    if not found:
        return None
    arguments = ast.parse("def f(" + re.sub(r"<(\w+)>", r"\1", found[2]) + "): 0").body[0].args
    placed = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(placed) - len(arguments.defaults)) + arguments.defaults
    pairs = zip([*placed, *arguments.kwonlyargs], [*defaults, *arguments.kw_defaults], strict=True)
    named = {name.arg: default and ast.unparse(default) for name, default in pairs}
    stars = {kind for kind in ("vararg", "kwarg") if getattr(arguments, kind)}
    return (found[1], found[3]), [name.arg for name in placed], named, stars


def still_serves(old, new):
    """Tell whether every call that fits an old line fits a new one, and means the same."""
    before, now = parameters_in(old), parameters_in(new)
    if before is None or now is None:
        return new in (old, old + ", settable")  # A property may gain a setter, and not lose it.
    (name, placed, named, stars), (new_name, new_placed, new_named, new_stars) = before, now
    return (
        name == new_name
        and new_placed[: None if "vararg" in stars else len(placed)] == placed
        and stars <= new_stars
        and all(key in new_named and x in (None, new_named[key]) for key, x in named.items())
        and all(x is not None for key, x in new_named.items() if key not in named)
    )


if __name__ == "__main__":
    listed = SNAPSHOT.read_text(encoding="utf-8").splitlines()
    place = 0
    for line in describe().splitlines():
        if line in listed:
            place = listed.index(line) + 1
        else:
            while place < len(listed) and still_serves(listed[place], line):
                place += 1
            listed.insert(place, line)
            place += 1
    SNAPSHOT.write_text("".join(f"{line}\n" for line in listed), encoding="utf-8")
