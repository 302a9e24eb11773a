"""What the middle form says about a method, checked without compiling or running it."""

import textwrap

import pytest
import torch

import torchbio as bio
from tests.catalogue import CASES
from tests.engine.test_generated_code import Formula
from torchbio._core import Context, MethodCall, RowCursor, step_operations
from torchbio._engine.graph.values import ONE, ZERO, Apply, Index, Load, Name, Size, measure
from torchbio._engine.kernels import tree
from torchbio._engine.kernels.lowering import Lowering
from torchbio._engine.kernels.printing import show
from torchbio.layers import LIF, LeabraLayer
from torchbio.learning import STDP
from torchbio.synapses import FixedProbability


def kernel_of(component, method="_step", over="unit", *args, single=False):
    context = Context(driven={"": RowCursor()})
    return (
        Lowering(frozenset(), single)
        .trace(MethodCall(component, method, context, over, *args))
        .kernel
    )


def names(buffers):
    return {buffer.name for buffer in buffers}


def test_an_index_is_a_sum_of_products():
    row, unit, units = Name("b"), Name("u"), Size("units", lambda: 7)
    assert row * units + unit == Index(((row, units), (unit,)))
    assert row * ONE + ZERO == Index(((row,),))
    assert measure(units * (units + ONE)) == 56
    assert measure(units * units, {"units": 3}) == 9


def test_a_kernel_prints():
    kernel = kernel_of(Formula(3, lambda s, x: x * s.c - s.sum(x)))
    assert show(kernel) == textwrap.dedent(
        """\
        kernel step:
            t3 = c_[0]
            for b in parallel(batch):
                for u in parallel(units), sum t1:
                    t0 = ext_[b * units + u]
                    t1 takes t0
                for u in parallel(units):
                    t2 = ext_[b * units + u]
                    t4 = product(t2, t3)
                    t5 = t4 - t1
                    y_[b * units + u] = t5"""
    )


def test_reads_and_writes_follow_from_the_tree():
    (nest,) = kernel_of(Formula(3, lambda s, x: s.y + s.c)).nests
    assert (names(tree.reads(nest)), names(tree.writes(nest))) == ({"y_", "c_"}, {"y_"})


@pytest.mark.parametrize(
    ("formula", "per", "axes"),
    [
        (lambda s, x: x + 1, {}, "bpu"),
        (lambda s, x: x - s.mean(x, "pool"), {}, "bp"),
        (lambda s, x: x - s.kth(x, s.c), {}, "b"),
        (lambda s, x: x, {"learned": True}, "pu"),
        (lambda s, x: s.sum(x), {"learned": True, "per": "layer"}, ""),
    ],
)
def test_a_reduction_ends_the_loops_that_workers_can_share(formula, per, axes):
    (nest,) = kernel_of(Formula((2, 2, 3, 3), formula, **per)).nests
    assert "".join(loop.axis for loop in tree.shareable(nest)) == axes


def test_a_batch_of_one_has_no_loop_over_rows():
    (nest,) = kernel_of(LIF(4), single=True).nests
    assert [loop.axis for loop in tree.loops_in(nest)] == ["u"]


def test_what_depends_on_constants_alone_is_prepared_once():
    kernel = kernel_of(LeabraLayer(4))
    (prepared,) = {b for nest in kernel.preparation.nests for b in tree.writes(nest)}
    assert any(prepared in tree.reads(nest) for nest in kernel.nests)
    assert all(b.memory.is_constant for b in tree.reads(kernel.preparation.nests[0]))


@pytest.mark.parametrize(
    ("method", "outer", "bounds"),
    [("on_pre", "i", "row_start_"), ("on_post", "j", "column_start_")],
)
def test_a_rule_visits_only_the_synapses_of_cells_that_spiked(method, outer, bounds):
    net = bio.Network(seed=1)
    cells = net.add("cells", LIF(20))
    projection = net.connect(cells, cells, FixedProbability(0.1), weight=0.5, rule=STDP())
    (nest,) = kernel_of(projection, "_rule", "synapse", method, single=True).nests
    cells, synapses = tree.loops_in(nest)
    assert (cells.axis, cells.only is not None, synapses.start.buffer.name) == (outer, True, bounds)


def check_scopes(body, known):
    """Each name is defined once, before it is read, and operands have the kinds that they should."""
    known = set(known)

    def check(*values):
        for node in tree.nodes(values):
            assert not isinstance(node, Name) or node in known
            if isinstance(node, Apply) and node.op not in ("cast", "uniform"):
                assert len({arg.kind for arg in node.args[node.op == "where" :]}) == 1
            assert not isinstance(node, Load) or node.index.kind == "i64"

    for statement in body:
        match statement:
            case tree.Let(name, value):
                check(value)
                assert name not in known and name.kind == value.kind
                known.add(name)
            case tree.Store(buffer, index, value):
                check(index, value)
                assert value.kind == buffer.memory.kind
            case tree.Accumulate(reduction, value):
                check(value)
                assert reduction in known and value.kind == reduction.name.kind
            case tree.If(condition, inner):
                check(condition)
                check_scopes(inner, known)
            case tree.Loop(only=only):
                check(statement.start, statement.stop)
                inside = known | {statement.variable, *statement.reductions}
                check_scopes((*only.body, tree.If(only.condition, ())) if only else (), inside)
                check_scopes(statement.body, inside)
                known |= {reduction.name for reduction in statement.reductions}


@pytest.mark.parametrize("name", CASES)
def test_every_kernel_of_the_catalogue_is_well_formed(name):
    net = CASES[name].build(dtype=torch.float32)
    projections = list(net.projections.values())
    fed = frozenset((layer, target) for layer in net.layers for target in net[layer].targets)
    operations = step_operations([*net.layers.values(), *projections], Context())
    traced = [Lowering(fed, False).trace(o) for o in operations if isinstance(o, MethodCall)]
    nests = [nest for each in traced if each.writes for nest in each.kernel.nests]
    assert len(nests) >= len(net.layers)
    for nest in nests:
        check_scopes(nest, ())
        assert tree.writes(nest)
