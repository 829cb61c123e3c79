"""The inner loops of the linear models' solvers and of their certificate."""
