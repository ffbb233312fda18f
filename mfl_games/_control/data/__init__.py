"""Continuous states without formulas: a model that is learned from a simulator or a log."""
