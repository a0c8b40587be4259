"""The fused CPU engine: noise, transforms, reaction and coupled paths in one kernel."""
