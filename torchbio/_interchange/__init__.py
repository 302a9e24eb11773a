"""Models and recordings from and for other libraries. An optional package is imported on first use."""

from .conversion import to_spiking
from .neo import to_neo
from .nir_export import to_nir
from .nir_import import from_nir

__all__ = ["from_nir", "to_neo", "to_nir", "to_spiking"]
