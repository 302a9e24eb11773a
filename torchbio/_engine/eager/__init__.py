"""The torch engine, which calls the equations as they stand."""
