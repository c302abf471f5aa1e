"""How far the error estimates, the warnings and the suggested simulations can be trusted."""
