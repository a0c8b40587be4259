"""One time step as plain data: tracing, the pointwise program, and what the engines translate."""
