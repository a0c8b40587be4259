"""One time step, and the rule that couples a coarse step to two fine ones."""
