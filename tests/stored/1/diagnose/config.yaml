# Repeat this run with: torchspde diagnose --config config.yaml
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
samples: 40
levels: [[4, 4], [8, 8], [16, 16]]
tolerances: [0.01]
quantity: time_average(mean(u^2))
scheme: ExponentialEuler
seed: 1
dtype: float64
engine: torch
