"""Dynamic programming over continuous states, by networks or on a grid, for one seat or both."""
