"""The paper's error indicators and tables."""
