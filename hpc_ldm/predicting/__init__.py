"""The `predict` command, and the files that it writes."""
