"""The trigonometric problem as a careful user writes it in plain torch, for the benchmarks.

Exponential Euler on `torch.fft`, in float32, with tables computed once, `torch.randn` for the
noise, and chunks that fit the cache, on any device. It shares no code with the library.
"""

import math

import torch

FINAL_TIME = 0.5
CHUNK_POINTS = (2**15, 2**16, 2**17, 2**18, 2**19)  # a benchmark takes the best of these


def problem(points, amplitude=0.25, b=0.25, device="cpu"):
    """The decay, the noise variance and the initial state of a grid's stored modes."""
    n = torch.arange(points // 2 + 1, dtype=torch.float64, device=device)
    decay = torch.where(n == 0, 1.0, (2 * math.pi * n) ** 2 / 5)
    resolved = n < points // 2
    initial = torch.where(n == 0, 0.5, (n % 2) * -2 / (math.pi * n) ** 2) * resolved
    return decay, amplitude * decay ** (-2 * b), initial, resolved


class Path:
    """The tables of one resolution."""

    def __init__(self, points, steps, gain=2.0, amplitude=0.25, device="cpu"):
        decay, q, initial, resolved = problem(points, amplitude, device=device)
        dt = FINAL_TIME / steps
        spread = (q * -torch.expm1(-2 * decay * dt) / (2 * decay)).sqrt() * resolved
        # Pairs of unit normals stand for complex ones, but mode 0 takes a real one.
        shares = torch.full((len(decay), 2), math.sqrt(0.5), dtype=torch.float64, device=device)
        shares[0, 0], shares[0, 1] = 1.0, 0.0
        self.points, self.steps, self.gain = points, steps, gain
        self.propagator = torch.exp(-decay * dt).cfloat()
        self.drift = (-torch.expm1(-decay * dt) / decay * resolved).cfloat()
        self.spread = (spread[:, None] * shares).float()
        self.initial = initial.cfloat()

    def noise(self, samples):
        normals = torch.randn(samples, *self.spread.shape, device=self.spread.device)
        return torch.view_as_complex(normals * self.spread)

    def step(self, u, noise):
        angle = 2 * math.pi * torch.fft.irfft(u, n=self.points, norm="forward")
        reaction = torch.fft.rfft(self.gain * (angle.sin() + angle.cos()), norm="forward")
        return noise.addcmul(self.propagator, u).addcmul(self.drift, reaction)


def solve(fine, coarse, samples):
    """The final states of one chunk: fine, and coarse or None."""
    u = fine.initial.expand(samples, -1)
    if coarse is None:
        for _ in range(fine.steps):
            u = fine.step(u, fine.noise(samples))
        return u, None
    v, kept = coarse.initial.expand(samples, -1), coarse.points // 2 + 1
    mask = (torch.arange(kept, device=u.device) < kept - 1).cfloat()
    carried = fine.propagator[:kept] * mask
    for _ in range(coarse.steps):
        first, second = fine.noise(samples), fine.noise(samples)
        u = fine.step(fine.step(u, first), second)
        v = coarse.step(v, (carried * first[:, :kept]).addcmul(mask, second[:, :kept]))
    return u, v


def chunks(samples, points, chunk_points):
    size = max(1, chunk_points // points)
    return [min(size, samples - start) for start in range(0, samples, size)]


def pairs(fine, coarse, samples, chunk_points, device="cpu", solve=solve):
    """Coupled final states at two resolutions."""
    paths = Path(*fine, device=device), Path(*coarse, device=device)
    parts = [solve(*paths, size) for size in chunks(samples, fine[0], chunk_points)]
    return [torch.cat(side) for side in zip(*parts, strict=True)]


def estimate(levels, samples, chunk_points, device="cpu"):
    """The multilevel mean's coefficients, and each level's variance."""
    mean, variances = torch.zeros(levels[-1][0] // 2 + 1, dtype=torch.complex128, device=device), []
    for level, count in enumerate(samples):
        fine = Path(*levels[level], device=device)
        coarse = Path(*levels[level - 1], device=device) if level else None
        total, squares = 0, 0
        for size in chunks(count, fine.points, chunk_points):
            u, v = solve(fine, coarse, size)
            if v is not None:
                u[:, : v.shape[1]] -= v
            total = total + u.sum(0).cdouble()
            squares = squares + torch.view_as_real(u).square().sum(0).sum(-1).double()
        mean[: len(total)] += total / count
        spread = squares / count - (total / count).abs() ** 2
        variances.append(float(2 * spread.sum() - spread[0]))
    return mean, variances


def squared_norm(u):
    power = torch.view_as_real(u).square().sum(-1)
    return 2 * power.sum(-1) - power[:, 0]


def value_and_gradient(fine, coarse, samples, chunk_points, device="cpu", solve=solve):
    """The mean of ‖fine‖² − ‖coarse‖², and its gradient in the gain and the noise's amplitude."""
    gain, amplitude = (torch.tensor(v, device=device, requires_grad=True) for v in (2.0, 0.25))
    value = 0.0
    for size in chunks(samples, fine[0], chunk_points):
        paths = (
            Path(*fine, gain, amplitude, device),
            coarse and Path(*coarse, gain, amplitude, device),
        )
        u, v = solve(*paths, size)
        share = (squared_norm(u) - (0 if v is None else squared_norm(v))).sum() / samples
        share.backward()
        value += share.detach().double()  # .item() would wait for a GPU
    return value.item(), gain.grad.item(), amplitude.grad.item()
