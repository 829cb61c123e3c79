"""Step, averaging and block rules, as the arrays that the kernels consume."""
