"""Sharded HDF5 datasets. docs/reference/formats.md gives the layout."""
