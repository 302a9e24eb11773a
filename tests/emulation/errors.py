"""What the emulation raises."""


class Unavailable(RuntimeError):
    """Something that the emulation needs is missing on this machine."""


class CompileError(RuntimeError):
    """A source does not compile, or exceeds a limit that the GPU's compiler enforces."""


class DeviceFault(RuntimeError):
    """A kernel or a copy did what is wrong on a GPU."""
