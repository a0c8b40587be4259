"""The baseline's coupled pairs and gradients, and the same in JAX and under `torch.compile`.

All three take the baseline's tables and arguments, and draw their own noise.
"""

import functools
import math
import os
from importlib.util import find_spec

import torch

from experiments import baselines
from experiments.gpu.tables import cause


class Fft:
    """The baseline itself."""

    most_points = math.inf
    solve = staticmethod(baselines.solve)

    def __init__(self, device):
        self.device = device

    def pairs(self, *job):
        return baselines.pairs(*job, self.device, self.solve)

    def value_and_gradient(self, *job):
        return baselines.value_and_gradient(*job, self.device, self.solve)


@functools.cache
def _transforms(points, device):
    """Matrices from the real and imaginary parts of the modes below Nyquist's, and back."""
    eye = torch.eye(points, dtype=torch.float64)
    modes = torch.view_as_complex(eye.unflatten(1, (-1, 2)))
    synthesis = torch.fft.irfft(modes, n=points, norm="forward")
    analysis = torch.view_as_real(torch.fft.rfft(eye, norm="forward"))[:, :-1].flatten(1)
    return [matrix.to(device, torch.float32).contiguous() for matrix in (synthesis, analysis)]


def _dense_tables(path):
    propagator, drift = (t.real[:-1].repeat_interleave(2) for t in (path.propagator, path.drift))
    synthesis, analysis = _transforms(path.points, drift.device)
    return {
        "propagator": propagator,
        "spread": path.spread[:-1].flatten(),
        "angles": 2 * math.pi * synthesis,
        "drift": path.gain * analysis * drift,
    }


def _dense_step(u, noise, tables):
    angle = u @ tables["angles"]
    return noise + tables["propagator"] * u + (angle.sin() + angle.cos()) @ tables["drift"]


def _single_step(u, fine):
    return _dense_step(u, torch.randn_like(u) * fine["spread"], fine)


def _coupled_step(u, v, fine, coarse):
    first, second = (torch.randn_like(u) * fine["spread"] for _ in range(2))
    noise = (fine["propagator"] * first + second)[:, : v.shape[1]]
    return _dense_step(_dense_step(u, first, fine), second, fine), _dense_step(v, noise, coarse)


class Compiled(Fft):
    """A compiled step. Inductor generates no complex arithmetic, so the transforms are dense."""

    most_points = 64  # their work for each point grows with the grid

    def __init__(self, device):
        super().__init__(device)
        torch._dynamo.config.cache_size_limit = 32  # each grid compiles anew, and each gradient
        self.single, self.coupled = (
            torch.compile(step, fullgraph=True, dynamic=False)
            for step in (_single_step, _coupled_step)
        )

    def solve(self, fine, coarse, samples):
        def start(path):
            u = torch.view_as_real(path.initial[:-1]).flatten().repeat(samples, 1)
            # So that one compilation serves every chunk size, and the first step as the others.
            u.requires_grad_(path.spread.requires_grad)
            torch._dynamo.maybe_mark_dynamic(u, 0)
            return u

        def modes(u):
            return torch.view_as_complex(torch.nn.functional.pad(u, (0, 2)).unflatten(1, (-1, 2)))

        u, tables = start(fine), _dense_tables(fine)
        if coarse is None:
            for _ in range(fine.steps):
                u = self.single(u, tables)
            return modes(u), None
        v, coarse_tables = start(coarse), _dense_tables(coarse)
        for _ in range(coarse.steps):
            u, v = self.coupled(u, v, tables, coarse_tables)
        return modes(u), modes(v)


class Jax:
    """A chunk's whole paths under `jit`, with `scan` over the steps."""

    most_points = math.inf

    def __init__(self, device):
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # torch shares the card
        import jax

        self.device = jax.devices(device)[0]
        self.solve = jax.jit(_jax_solve, static_argnums=(2, 3, 4))
        self.share = jax.jit(jax.value_and_grad(_jax_share), static_argnums=(2, 3, 4))
        self.parameters = jax.device_put(jax.numpy.array([2.0, 0.25]), self.device)
        # Made once, as each would be a launch of its own.
        self.key = functools.cache(
            lambda *n: jax.device_put(jax.random.key(hash(n) % 2**31), self.device)
        )

    def _chunks(self, fn, fine, coarse, samples, chunk_points):
        sizes = enumerate(baselines.chunks(samples, fine[0], chunk_points))
        return [fn(self.parameters, self.key(*fine, n), fine, coarse, size) for n, size in sizes]

    def pairs(self, *job):
        import jax

        sides = zip(*self._chunks(self.solve, *job), strict=True)
        return jax.block_until_ready([jax.numpy.concatenate(side) for side in sides])

    def value_and_gradient(self, fine, coarse, samples, chunk_points):
        import jax

        parts = jax.device_get(self._chunks(self.share, fine, coarse, samples, chunk_points))
        value, slopes = (sum(column) / samples for column in zip(*parts, strict=True))
        return [float(value), *slopes.tolist()]


def _jax_solve(parameters, key, fine, coarse, samples):
    """As `baselines.solve`, at two resolutions."""
    import jax
    import jax.numpy as jnp

    gain, amplitude = parameters
    fine, coarse = (size and baselines.Path(*size, amplitude=1.0) for size in (fine, coarse))

    def start(path):
        return jnp.tile(path.initial.numpy(), (samples, 1))

    def noise(key):
        spread = jnp.sqrt(amplitude) * fine.spread.numpy()
        parts = jax.random.normal(key, (samples, *spread.shape)) * spread
        return jax.lax.complex(parts[..., 0], parts[..., 1])

    def step(path, u, noise):
        angle = 2 * math.pi * jnp.fft.irfft(u, n=path.points, norm="forward")
        reaction = jnp.fft.rfft(gain * (jnp.sin(angle) + jnp.cos(angle)), norm="forward")
        return noise + path.propagator.real.numpy() * u + path.drift.real.numpy() * reaction

    def single(u, key):
        return step(fine, u, noise(key)), None

    def coupled(state, keys):
        (u, v), first, second = state, noise(keys[0]), noise(keys[1])
        kept = v.shape[1]
        joined = (fine.propagator.real.numpy() * first + second)[:, :kept]
        v = step(coarse, v, joined * (jnp.arange(kept) < kept - 1))
        return (step(fine, step(fine, u, first), second), v), None

    keys = jax.random.split(key, fine.steps)
    if coarse is None:
        return jax.lax.scan(single, start(fine), keys)[0], None
    return jax.lax.scan(coupled, (start(fine), start(coarse)), keys.reshape(-1, 2))[0]


def _jax_share(*arguments):
    def total(u):
        power = u.real**2 + u.imag**2
        return 2 * power.sum(1) - power[:, 0]

    u, v = _jax_solve(*arguments)
    return (total(u) - (0 if v is None else total(v))).sum()


KINDS = {"JAX": Jax, "torch.compile": Compiled}


def find(names, device):
    """The peers that can run on a device, by name, and a note on each of the others."""
    found, notes = {}, []
    for name in names:
        if name == "JAX" and not find_spec("jax"):
            notes.append('JAX is not installed. For a GPU: pip install "jax[cuda13]".')
            continue
        try:
            found[name] = KINDS[name](device)
        except (ImportError, RuntimeError) as error:
            notes.append(f"{name} cannot use the device {device}: {cause(error)}")
    return found, notes
