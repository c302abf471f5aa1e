"""How wrong an answer may be, and whether a state is like the trained ones. docs/trust.md has the method."""
