import torch

from torchbio._support.ranks import own_device


def test_each_process_of_torchrun_takes_its_own_gpu_unless_one_is_named(monkeypatch):
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    assert own_device(torch.device("cuda")) == torch.device("cuda")
    monkeypatch.setenv("LOCAL_RANK", "1")
    found = [str(own_device(torch.device(name))) for name in ("cuda", "cuda:0", "cpu")]
    assert found == ["cuda:1", "cuda:0", "cpu"]
