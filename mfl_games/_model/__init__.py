"""What a problem is: priors, games, functionals, and the errors they raise."""
