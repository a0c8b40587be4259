# How the Allen-Cahn equation's mean square grows from a small bump.
#   torchspde estimate --config docs/examples/allen_cahn.yaml
equation:
  length: 1
  decay: nu * k**2
  reaction: rate * (u - u**3)
  noise: {name: MaternNoise, amplitude: 0.05, length: 0.1}
  initial: 0.2 * cos(2*pi*x)
  final_time: 1
  parameters: {nu: 0.02, rate: 2}
quantity: mean(u**2)
times: [0.25, 0.5, 0.75, 1]
tolerance: 5e-3
