"""Pictures of solutions and of episodes."""
