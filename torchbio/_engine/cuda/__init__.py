"""The back end for NVIDIA GPUs. Only `device` and `compiler` need CUDA to be installed."""
