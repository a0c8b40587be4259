"""The fused engine for CUDA: a step as CUDA C, its compiler, and its launches."""
