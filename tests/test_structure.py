"""The package's structure, measured from its text alone.

Imports inside functions and under ``TYPE_CHECKING`` count; those made through importlib are not seen.
"""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = "(root)"  # The loose modules at the root count as one folder.
MOST_PRIVATE_READS = 50
# A trainer calls its hooks, and their public signatures name it, in annotations only.
ALLOWED_CIRCLE = ("training/_hooks.py", "training/_trainer.py")


def read(package):
    """Each file's tree, by its path within the package as a tuple: ("layers", "_base")."""
    paths = sorted(package.rglob("*.py"))
    return {
        path.relative_to(package).with_suffix("").parts: ast.parse(path.read_bytes(), str(path))
        for path in paths
    }


def loose_modules(trees):
    return [
        file[0] + ".py"
        for file in trees
        if len(file) == 1 and file[0] not in ("__init__", "__main__")
    ]


def imports(trees, package="torchbio"):
    """The pairs (file, a file of the package that it imports)."""

    def file_at(path):
        return next((file for file in ((*path, "__init__"), path) if file in trees), None)

    def within(dotted):
        first, *rest = dotted.split(".")
        return tuple(rest) if first == package else None

    pairs = set()
    for file, tree in trees.items():
        for node in ast.walk(tree):
            found = []
            if isinstance(node, ast.Import):
                found = [
                    file_at(path)
                    for alias in node.names
                    if (path := within(alias.name)) is not None
                ]
            elif isinstance(node, ast.ImportFrom):
                named = tuple(node.module.split(".")) if node.module else ()
                path = file[: len(file) - node.level] + named if node.level else within(node.module)
                if path is not None:
                    found = [file_at((*path, alias.name)) or file_at(path) for alias in node.names]
            pairs |= {(file, other) for other in found if other not in (None, file)}
    return pairs


def circles(pairs):
    """The groups of nodes that all reach each other."""
    onward = defaultdict(set)
    for a, b in pairs:
        onward[a].add(b)
    reach = {}
    for start in list(onward):
        seen, todo = set(), [start]
        while todo:
            new = onward[todo.pop()] - seen
            seen |= new
            todo += new
        reach[start] = seen
    groups = {tuple(sorted(b for b in reach[a] if a in reach.get(b, ()))) for a in reach}
    return sorted(group for group in groups if len(group) > 1)


def file_circles(pairs):
    return circles(("/".join(a) + ".py", "/".join(b) + ".py") for a, b in pairs)


def folder_circles(pairs):
    """Circles among the entries of any one folder, of which at least one is itself a folder."""

    def entry(file, depth):
        if len(file) > depth + 1:
            return "/".join(file[: depth + 1]) + "/"
        return "/".join(file) + ".py" if depth or file[0] in ("__init__", "__main__") else ROOT

    between = set()
    for a, b in pairs:
        depth = next(n for n in range(len(a)) if a[n] != b[n] or n + 1 in (len(a), len(b)))
        between.add((entry(a, depth), entry(b, depth)))
    return [group for group in circles(between) if any(name.endswith("/") for name in group)]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def is_own(node):
    """Whether an expression is self, cls or super()."""
    node = node.func if isinstance(node, ast.Call) else node
    return isinstance(node, ast.Name) and node.id in ("self", "cls", "super")


def defined(tree):
    """The private methods, fields, attributes and variables that a file's classes define."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)):
                    names.add(member.name)
                elif isinstance(member, (ast.Assign, ast.AnnAssign)):
                    names |= {
                        n.id
                        for n in ast.walk(member)
                        if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
                    }
        elif (
            isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and is_own(node.value)
        ):
            names.add(node.attr)
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "").startswith(
            ("add_", "register_")
        ):
            names |= {
                a.value
                for a in node.args[:1]
                if isinstance(a, ast.Constant) and isinstance(a.value, str)
            }
    return set(filter(is_private, names))


def accessed(tree):
    """Yield (line, name, whether through self) for each x.name, getattr(x, "name") and the like."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.lineno, node.attr, is_own(node.value)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
            "getattr",
            "setattr",
            "hasattr",
        ):
            if len(node.args) > 1 and isinstance(node.args[1], ast.Constant):
                yield node.lineno, node.args[1].value, is_own(node.args[0])


def subpackage(file):
    return file[0] if len(file) > 1 else ROOT


def private_accesses(trees):
    """List each read of a private attribute that only other subpackages define.

    Attributes are matched by name. What a subclass reads through self is left out.
    """
    homes = defaultdict(set)
    for file, tree in trees.items():
        for name in defined(tree):
            homes[name].add(subpackage(file))
    return sorted(
        "/".join(file) + f".py:{line}: {name}"
        for file, tree in trees.items()
        for line, name, own in accessed(tree)
        if not own and name in homes and subpackage(file) not in homes[name]
    )


@pytest.fixture(scope="module")
def trees():
    found = read(Path(__file__).parents[1] / "torchbio")
    assert ("layers", "_base") in found
    return found


def test_no_module_lies_loose_at_the_root(trees):
    assert loose_modules(trees) == []


def test_no_import_circle_joins_folders(trees):
    assert folder_circles(imports(trees)) == []


def test_no_import_circle_joins_files(trees):
    assert file_circles(imports(trees)) == [ALLOWED_CIRCLE]


def test_packages_seldom_read_each_others_private_attributes(trees):
    found = private_accesses(trees)
    assert len(found) <= MOST_PRIVATE_READS, "Use torchbio._core.interfaces:\n" + "\n".join(found)


def test_each_fault_is_found_in_a_made_up_package(tmp_path):
    def measure(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        trees = read(tmp_path)
        pairs = imports(trees, "toy")
        return (
            loose_modules(trees),
            folder_circles(pairs),
            file_circles(pairs),
            private_accesses(trees),
        )

    sound = {
        "__init__.py": "from . import high",
        "low/cell.py": "class Cell:\n    def _leak(self): self._v = 0",
        "low/peer.py": "def peek(cell): return cell._v",
        "high/__init__.py": "",
        "high/net.py": "from ..low.cell import Cell\nclass Own(Cell):\n    def f(self): self._leak()",
    }
    assert measure(sound) == ([], [], [], [])
    faults = {
        "stray.py": "",
        "low/peer.py": "def later():\n    import toy.high.a",
        "high/a.py": "from .b import x\nx._leak()",
        "high/b.py": "if TYPE_CHECKING:\n    from . import a\ngetattr(a, '_v')",
    }
    assert measure(faults) == (
        ["stray.py"],
        [("high/", "low/")],
        [("high/a.py", "high/b.py")],
        ["high/a.py:2: _leak", "high/b.py:3: _v"],
    )
