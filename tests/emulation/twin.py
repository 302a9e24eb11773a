"""Builds CUDA text for the CPU with g++. The library that results is called the text's twin."""

import ctypes
import functools
import json
import re
import shutil
import subprocess
from pathlib import Path

from . import driver
from .toolchain import NATIVE, cached_build, run_compiler

_FLAGS = [
    *("-std=c++17", "-O1", "-w", "-nostdinc", "-fPIC", "-fno-plt", "-fno-semantic-interposition"),
    *("-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing", "-fno-exceptions"),
    *("-fno-rtti", "-fno-threadsafe-statics", "-fno-asynchronous-unwind-tables"),
    *("-fno-stack-protector", "-fno-gnu-unique", "-fdata-sections"),
]
_CHECKS = [
    "-fsanitize=thread,bounds-strict,integer-divide-by-zero",
    "--param=tsan-instrument-func-entry-exit=0",
    "-g1",
]
_KERNEL = re.compile(r"__global__\s+void\s+(?:__launch_bounds__\s*\(([^{;]*?)\)\s*)?(\w+)\s*\(")
_COMMENT = re.compile(r"//.*|/\*[\s\S]*?\*/")
_FUNCTION = re.compile(r"^\t\.type\t(\S+), [@%]function\n([\s\S]*?)^\t\.size\t\1,", re.MULTILINE)
_OBJECT = re.compile(r"^\t\.size\t(\S+), (\d+)\n\1:\n(\t\.zero\t\2\n)?", re.MULTILINE)
_SYMBOL = re.compile(r"[A-Za-z_][\w.]*")
_GAP_BYTES = 256


@functools.cache
def _processor_flags() -> list[str]:
    """Lets an explicit ``fma`` be one instruction on x86-64, and no call to the C library."""
    return ["-mfma"] if re.search(r"\bfma\b", Path("/proc/cpuinfo").read_text()) else []


def _reachable(start: str, references: dict[str, set[str]]) -> set[str]:
    found, pending = {start}, [start]
    while pending:
        new = references.get(pending.pop(), set()) - found
        found |= new
        pending += new
    return found


def _expose_variables(assembly: str, kernels: list[str]) -> tuple[str, dict]:
    """Adds a table of the static variables' addresses, and says which kernel uses which.

    The variables that start as zeros are the shared ones. Each gets a gap behind it, so that an
    overrun does not land in its neighbour. The assembly is read because g++ ignores a section
    attribute inside a template.
    """
    variables = [
        {"name": name, "size": int(size), "shared": bool(zeros)}
        for name, size, zeros in _OBJECT.findall(assembly)
    ]
    references = {name: set(_SYMBOL.findall(body)) for name, body in _FUNCTION.findall(assembly)}
    shared = {}
    for kernel in kernels:
        used = _reachable(kernel, references)
        shared[kernel] = [i for i, v in enumerate(variables) if v["shared"] and v["name"] in used]
    assembly = _OBJECT.sub(lambda m: m[0] + (f"\t.zero\t{_GAP_BYTES}\n" if m[3] else ""), assembly)
    assembly += "\t.data\n\t.balign 8\n\t.globl emu_variables\nemu_variables:\n"
    assembly += "".join(f"\t.quad {variable['name']}\n" for variable in variables) + "\t.quad 0\n"
    return assembly, {"variables": variables, "shared": shared}


def _build(source: str, checked: bool) -> Path:
    flags = [*_FLAGS, *_processor_flags(), f"-DEMU_CHECKED={checked:d}", *(_CHECKS * checked)]

    def build(folder: Path) -> None:
        kernels = {name: bounds for bounds, name in _KERNEL.findall(_COMMENT.sub("", source))}
        exports = "".join(f"EMU_EXPORT({name}, {bounds})\n" for name, bounds in kernels.items())
        # The header's macro for __shared__ says `static` itself.
        text = re.sub(r"\bstatic +(?=__shared__)", "", source)
        (folder / "source.cu").write_text(f"{text}\n{exports}")
        arguments = ["-include", NATIVE / "twin.h", "-xc++", folder / "source.cu", "-S", "-o", "-"]
        assembly, layout = _expose_variables(run_compiler(*flags, *arguments), list(kernels))
        (folder / "layout.json").write_text(json.dumps(layout))
        (folder / "twin.s").write_text(assembly)
        # Linking is a step of its own, so that no sanitizer's library comes in.
        inputs = [folder / "twin.s", driver.library()._name, "-lm", "-lc", "-lgcc"]
        options = ["-shared", "-nodefaultlibs", "-Wl,-Bsymbolic,-z,defs"]
        run_compiler(*options, *inputs, "-o", folder / "twin.so")
        (folder / "twin.s").unlink()

    recipe = [(NATIVE / "twin.h").read_text(), Path(__file__).read_text()]
    return cached_build([source, *flags, *recipe], build)


class Twin:
    """A loaded twin, with a description of each of its `kernels` for the driver."""

    def __init__(self, source: str, checked: bool) -> None:
        stand_in = driver.library()
        self.folder = _build(source, checked)
        self.library = ctypes.CDLL(str(self.folder / "twin.so"))
        layout = json.loads((self.folder / "layout.json").read_text())
        variables = layout["variables"]
        addresses = (ctypes.c_void_p * len(variables)).in_dll(self.library, "emu_variables")
        spans = [driver.Span(a, v["size"]) for a, v in zip(addresses, variables, strict=True)]
        for span, variable in zip(spans, variables, strict=True):
            space = driver.SHARED_SPACE if variable["shared"] else driver.GLOBAL_SPACE
            stand_in.emu_add_memory(span.start, span.size, space)
        self.kernels = {
            name: self._describe(name, [spans[i] for i in used])
            for name, used in layout["shared"].items()
        }

    def _describe(self, name: str, shared: list[driver.Span]) -> driver.Kernel:
        size, threads = (ctypes.c_long * 2).in_dll(self.library, f"emu_limits_{name}")
        return driver.Kernel(
            entry=ctypes.cast(self.library[f"emu_entry_{name}"], ctypes.c_void_p),
            parameter_size=size,
            thread_limit=threads,
            shared_bytes=sum(span.size for span in shared),
            shared_count=len(shared),
            shared=(driver.Span * len(shared))(*shared),
        )


@functools.cache
def load_twin(source: str, checked: bool) -> Twin:
    return Twin(source, checked)


def quote_source(instruction: int | None) -> str:
    """The lines of CUDA text to which a return address belongs, if they can be found."""
    if not instruction or not shutil.which("addr2line"):
        return ""
    # These four words are a Dl_info, which starts with the library's path and base address.
    found = (ctypes.c_void_p * 4)()
    if not ctypes.CDLL(None).dladdr(ctypes.c_void_p(instruction), found):
        return ""
    path = Path(ctypes.string_at(found[0]).decode())
    command = ["addr2line", "--inlines", "-e", path, hex(instruction - found[1] - 1)]
    places = subprocess.run(command, capture_output=True, text=True).stdout
    source = path.with_name("source.cu")
    return "".join(
        f"\n  {source}:{number}: {source.read_text().splitlines()[int(number) - 1].strip()}"
        for number in re.findall(r"source\.cu:([1-9]\d*)", places)
    )
