"""What was asked of the device."""

from collections import Counter

_OF_TORCH = ("torch_launches", "allocations", "uploads")
_OF_DRIVER = ("kernel_launches", "graph_launches", "kernels", "copies")


class Counts:
    """Counts since the last `reset`, as attributes or by name.

    Attributes:
        launches: All that the host started: the next three together.
        torch_launches: Operations of torch, other than views, allocations and transfers.
        kernel_launches: Calls of ``cuLaunchKernel``.
        graph_launches: Calls of ``cuGraphLaunch``.
        kernels: Kernels that have been executed, alone or in a graph. Queued ones are not counted.
        copies: Asynchronous copies through the driver, in either direction.
        uploads: Copies from the host by torch.
        allocations: New storages on the device.
        host_waits: Times that the host waited for the device, in torch or in the driver.
        operations: The launches of torch by the operator's name.
        waits: The waits of torch by the operator's name.
    """

    def __init__(self) -> None:
        self.driver = None
        self.reset()

    def reset(self) -> None:
        self.operations: Counter[str] = Counter()
        self.waits: Counter[str] = Counter()
        self.allocations = self.uploads = 0
        if self.driver is not None:
            for name, _ in self.driver._fields_:
                setattr(self.driver, name, 0)

    def __getattr__(self, name: str) -> int:
        if name not in _OF_DRIVER:
            raise AttributeError(name)
        return getattr(self.driver, name, 0)

    def __getitem__(self, name: str) -> int:
        return getattr(self, name)

    @property
    def torch_launches(self) -> int:
        return self.operations.total()

    @property
    def launches(self) -> int:
        return self.torch_launches + self.kernel_launches + self.graph_launches

    @property
    def host_waits(self) -> int:
        return self.waits.total() + getattr(self.driver, "host_waits", 0)

    def as_dict(self) -> dict[str, int]:
        return {name: self[name] for name in ("launches", "host_waits", *_OF_TORCH, *_OF_DRIVER)}

    def __repr__(self) -> str:
        return f"Counts({self.as_dict()})"
