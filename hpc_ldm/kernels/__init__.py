"""The fused operations. Each has one signature and several back ends; `reference` is the definition."""
