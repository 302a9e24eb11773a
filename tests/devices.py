"""The stand-in devices for tests, which are skipped where there can be none."""

import contextlib

import pytest
import torch
from torch.utils._pytree import tree_map_only

from tests.emulation import Unavailable, emulated_gpu, plain_device
from tests.emulation.rig import skip_unless_available


@contextlib.contextmanager
def other_device(float64=False):
    with contextlib.ExitStack() as stack:
        try:
            plain = stack.enter_context(plain_device(float64))
        except Unavailable as reason:
            pytest.skip(str(reason))
        yield plain


def gpu():
    skip_unless_available()
    return emulated_gpu(checked=False)


def assert_as_on_cpu(experiment, *, default, float64=False):
    """Compare ``experiment(device)``, which moves what it needs, with its result on the CPU.

    With ``default``, the device is torch's default one, and the experiment gets None for it.
    """
    with other_device(float64) as plain:
        torch.manual_seed(0)
        with plain.device if default else contextlib.nullcontext():
            found = experiment(None if default else plain.device)
        found = tree_map_only(torch.Tensor, torch.Tensor.cpu, found)
        assert plain.counts.launches
    torch.manual_seed(0)
    torch.testing.assert_close(found, experiment("cpu"), rtol=1e-4, atol=1e-5, equal_nan=True)
