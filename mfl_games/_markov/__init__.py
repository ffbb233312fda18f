"""Value iteration, and the models of Q that it backs values up through."""
