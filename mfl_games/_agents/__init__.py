"""Reinforcement-learning agents that attack a policy."""
