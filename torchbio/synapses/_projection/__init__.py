"""The projection and what it is composed of: a layout, a delay line, a rewirer and its wiring.

Those four hold no state, and are made on demand. All tensors stay on the projection, so that they keep
their keys in a ``state_dict``, and an engine finds them in one place.
"""
