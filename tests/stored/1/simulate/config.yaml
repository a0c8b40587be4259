# Repeat this run with: torchspde simulate --config config.yaml
format_version: 1
equation:
  decay:
    name: Diffusion
    diffusivity: nu
    damping: 1
    velocity: 0.5
  reaction: rate*u - u^3
  noise: 0.1/(1 + k**2)
  initial: sin(x)
  length: 6.283185307179586
  final_time: 0.5
  parameters:
    nu: 0.2
    rate: 1.5
points: 8
steps: 4
samples: 2
save_every: 2
scheme: Milstein
seed: 1
dtype: float64
engine: torch
