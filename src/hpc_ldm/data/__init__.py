"""Sharded HDF5 datasets. docs/formats.md gives the layout."""
