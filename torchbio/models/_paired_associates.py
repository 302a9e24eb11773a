"""The AB-AC task, on which new learning interferes with old (Barnes and Underwood, 1959)."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._support.devices import made_on_host


@made_on_host
def ab_ac(pairs: int = 10, *, seed: int | None = None) -> dict[str, dict[str, Tensor]]:
    """Two lists that pair the same A items with B and with C items, and a list of new lures.

    A pattern has 12 pools of 3 × 4 units, with one unit on in each row. Three pools hold the A item,
    three its associate, and six the list's context, of which each pair redraws a quarter of the rows.

    Returns:
        The data sets ``train_ab``, ``train_ac``, ``test_ab``, ``test_ac`` and ``test_lure``, with
        the columns ``"input"`` and ``"ecout"``. A test's input lacks the associate.
    """
    if pairs < 1:
        raise ValueError(f"ab_ac: pairs must be at least 1, not {pairs}.")
    generator = None if seed is None else torch.Generator().manual_seed(seed)

    def draw(count: int, pools: int) -> Tensor:
        return torch.randint(4, (count, pools, 3), generator=generator)

    sets, studied = {}, draw(pairs, 3)
    for name, items in (("ab", studied), ("ac", studied), ("lure", draw(pairs, 3))):
        drifts = torch.rand(pairs, 6, 3, generator=generator) < 0.25
        context = torch.where(drifts, draw(pairs, 6), draw(1, 6))
        whole = one_hot(torch.cat([items, draw(pairs, 3), context], 1), 4).float()
        cue = whole.index_fill(1, torch.arange(3, 6), 0.0).unflatten(1, (6, 2))
        whole = whole.unflatten(1, (6, 2))
        if name != "lure":
            sets["train_" + name] = {"input": whole.clone(), "ecout": whole.clone()}
        sets["test_" + name] = {"input": cue, "ecout": whole}
    return sets


def recalled(response: Tensor, cue: Tensor, target: Tensor, *, tolerance: float = 0.34) -> Tensor:
    """For each row, whether the response completes the cue to the target, as emer/leabra scores it.

    Units count as on above 0.5. Of the target's units that the cue lacks, less than ``tolerance``
    may be off; and of those that should be off, less than that share may be on. With a tolerance
    of 0, every one of them must be right.
    """
    if not 0 <= tolerance <= 1:
        raise ValueError(f"recalled: tolerance is a share from 0 to 1, not {tolerance}.")
    on, given, wanted = ((x.flatten(1) > 0.5).to(response.device) for x in (response, cue, target))
    if not on.shape == given.shape == wanted.shape:
        shapes = ", ".join(str(tuple(x.shape)) for x in (response, cue, target))
        raise ValueError(f"recalled: response, cue and target must be alike, not {shapes}.")
    absent = wanted & ~given
    if not absent.any(1).all():
        raise ValueError("recalled: a cue holds its whole target, so there is nothing to recall.")
    missed = (absent & ~on).sum(1) / absent.sum(1)
    intruding = (on & ~wanted).sum(1) / (~wanted).sum(1).clamp(min=1)
    wrong = torch.maximum(missed, intruding)
    return (wrong < tolerance) | (wrong == 0)
