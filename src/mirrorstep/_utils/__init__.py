"""Small tools that know nothing of optimisation: checks of arguments, threads and seeds."""
