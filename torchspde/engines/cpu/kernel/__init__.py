"""The parts that the fused kernels are emitted from.

A tile is `width` vectors of samples. Its arrays are `[row, width]` of complex vectors, so every
operation is the same in all lanes, and the size of the grid is a run-time value.
"""
