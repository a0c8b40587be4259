# Repeat this run with: torchspde simulate --config config.yaml
format_version: 1
equation:
  boundary: [dirichlet, periodic]
  length: [1.0, 2.0]
  wall_values: [0.0, 1.0]
  final_time: 1.0
  dealias: 1.5
  decay: [0.1*k^2, 1]
  noise: [0.1, 0]
  reaction: [-v, u]
  drift: [-u*dy(u), t*x]
  multiplier: [1+u, 1]
  components: [u, v]
points: [3, 4]
steps: 2
samples: 1
save_noise: true
format: npy
animate: false
scheme: ExponentialEuler
tamed: true
seed: 1
dtype: float64
engine: torch
