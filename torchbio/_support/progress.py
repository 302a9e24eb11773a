"""The progress bar: a widget in Jupyter where there can be one, and otherwise text."""

import warnings

with warnings.catch_warnings():
    # tqdm complains of a missing ipywidgets as it is imported, even if no bar is ever shown.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm

__all__ = ["tqdm"]
