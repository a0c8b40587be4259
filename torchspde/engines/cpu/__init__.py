"""The fused engine for the CPU: a step as vector code, with the compiled noise and moments."""
