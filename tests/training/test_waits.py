"""On a device, ``fit`` waits seldom, and nobody can tell from its results."""

import pytest
import torch

import torchbio as bio
from tests.devices import gpu, other_device
from torchbio.layers import LeabraLayer, LeakyIntegrator
from torchbio.learning import XCAL
from torchbio.training import AlphaCycle, Checkpoint, Hook, Trainer

BRIEF = AlphaCycle(1)


def trainer_on(device, *hooks):
    net = bio.Network(seed=1)
    net.add("input", LeabraLayer(4, role="input"))
    net.add("output", LeabraLayer(4, role="target"))
    net.connect("input", "output", rule=XCAL())
    return Trainer(net.to(device), hooks, schedule=BRIEF, progress=False)


def rows(count):
    labels = torch.arange(count) % 4
    return {"input": torch.eye(4).double()[labels], "output": labels}


@pytest.mark.parametrize(("count", "batch", "epochs"), [(10, 1, 10), (300, 256, 2)])
def test_a_hundred_trials_take_one_wait_and_give_the_history_of_the_cpu(count, batch, epochs):
    def fit(trainer):
        return trainer.fit(rows(count), epochs, batch_size=batch, validation=rows(2))

    reference = trainer_on("cpu")
    with gpu() as emulated:
        trainer = trainer_on(emulated.device)
        fit(trainer)
        emulated.counts.reset()
        history = fit(trainer)
        assert (emulated.counts.host_waits, trainer.net.engine_used) == (1, "fused")
    fit(reference)
    torch.testing.assert_close(history, fit(reference), rtol=1e-4, atol=1e-5)


def test_rewards_cost_no_wait():
    net = bio.models.td(steps=4, seed=1, engine="torch")
    data = bio.models.conditioning("A+", 2, steps=4, onset=1, delay=1)
    with gpu() as emulated:
        trainer = Trainer(net.to(emulated.device), schedule=BRIEF, progress=False)
        emulated.counts.reset()
        trainer.fit({**data, "reward": torch.arange(8.0)})
        assert emulated.counts.host_waits <= 2


@pytest.mark.parametrize("event", ["on_epoch_start", "on_epoch_end", "on_trial_end", "on_fit_end"])
def test_a_hook_finds_the_history_complete(event):
    def seen_on(device):
        seen = []
        look = lambda _, trainer: seen.append(len(trainer.history.get("sse", ())))  # noqa: E731
        trainer_on(device, type("Looks", (Hook,), {event: look})()).fit(rows(1), 2)
        return seen

    with other_device() as plain:
        assert seen_on(plain.device) == seen_on("cpu")


def test_ctrl_c_leaves_the_epochs_that_ended_in_the_history():
    class Interrupts(list):
        calls = 0

        def __getitem__(self, number):
            self.calls += 1
            if self.calls == 3:
                raise KeyboardInterrupt
            return super().__getitem__(number)

    data = [(torch.eye(4)[0], torch.eye(4)[1])]
    with other_device() as plain:
        trainer = trainer_on(plain.device)
        with pytest.raises(KeyboardInterrupt):
            trainer.fit(Interrupts(data), 3)
        assert len(trainer.history["sse"]) == trainer.epoch == 2
        history = trainer.fit(data, 3, resume=True)
    torch.testing.assert_close(history, trainer_on("cpu").fit(data, 3), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("saves", [False, True])
def test_state_that_is_not_finite_raises_and_is_never_saved(saves, tmp_path):
    with other_device() as plain:
        trainer = trainer_on(plain.device, *[Checkpoint(tmp_path / "run.pt")] * saves)
        trainer.net.add("wild", LeakyIntegrator(1, tau=2.0)).x = 1.0
        trainer.net.connect("wild", "wild", weight=1e30)
        with pytest.raises(FloatingPointError, match="wild"):
            trainer.fit(rows(1), 2)
    assert not list(tmp_path.iterdir())
