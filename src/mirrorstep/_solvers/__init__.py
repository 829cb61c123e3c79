"""The training loop, the choice of solver, and a folder for each algorithm."""
