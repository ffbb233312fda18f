"""Running a solve: budget, workers, checkpoints, and the solution with its file."""
