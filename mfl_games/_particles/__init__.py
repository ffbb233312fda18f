"""Particles and what acts on them: mean fields, Langevin moves, searches, policies."""
