"""`suggest`: which simulations to run next."""
