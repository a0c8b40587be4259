# Repeat this run with: torchspde simulate --config config.yaml
format_version: 1
equation:
  parameters:
    nu: 0.2
    rate: 1.5
  boundary: periodic
  length: 6.283185307179586
  initial: sin(x)
  final_time: 0.5
  decay:
    name: Diffusion
    diffusivity: nu
    damping: 1
    velocity: 0.5
  noise: 0.1/(1 + k**2)
  reaction: rate*u - u^3
points: 8
steps: 4
samples: 2
save_every: 2
save_noise: false
format: npy
animate: false
scheme: Milstein
tamed: false
seed: 1
dtype: float64
engine: torch
