"""The figures of docs/results.md."""
