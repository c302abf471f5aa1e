"""Validated settings, and the presets."""
