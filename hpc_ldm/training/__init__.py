"""The one training loop, alone or under torchrun."""
