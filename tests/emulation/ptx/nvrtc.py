"""Compiles CUDA text to PTX with NVIDIA's own compiler."""

from ..errors import CompileError, Unavailable

_OPTIONS = [b"--gpu-architecture=compute_80", b"--std=c++17", b"--fmad=false"]


def require_nvrtc() -> None:
    try:
        from cuda.bindings import nvrtc

        nvrtc.nvrtcVersion()
    except (ImportError, RuntimeError, OSError) as error:
        raise Unavailable("Interpreting PTX needs NVRTC. Install nvidia-cuda-nvrtc.") from error


def compile_to_ptx(source: str) -> str:
    from cuda.bindings import nvrtc

    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"source.cu", 0, [], [])
    try:
        (failed,) = nvrtc.nvrtcCompileProgram(program, len(_OPTIONS), _OPTIONS)
        if failed:
            log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
            nvrtc.nvrtcGetProgramLog(program, log)
            raise CompileError(f"NVRTC failed:\n{log.decode()[:6000]}")
        text = bytearray(nvrtc.nvrtcGetPTXSize(program)[1])
        nvrtc.nvrtcGetPTX(program, text)
        return text.decode().rstrip("\0")
    finally:
        nvrtc.nvrtcDestroyProgram(program)
