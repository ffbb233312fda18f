"""PettingZoo and Gymnasium environments: thin adapters over a game."""
