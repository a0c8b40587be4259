"""Drifts that between them use all that can be traced, each with an equation to run it in."""

import torch
from cuda_cases import DECAY, Reaction, equation

import torchspde as ts

LINE, WALLS = ts.Periodic(2.5), ts.Dirichlet(2.0)
HELD, PLANE = ts.Dirichlet(2.0, values=(1, -0.5)), ts.Periodic(1.5, 2.0)


def burgers(gain, u, t):
    return (u * u).derivative() * (-gain / 2)


def there_and_back(gain, u, t):
    smooth = (u * u).filter(lambda *k: 1 / (1 + gain * sum(along**2 for along in k)))
    return (smooth * u.derivative()).map(torch.tanh) - (u**3).derivative() / 9


def means(gain, u, t):
    return (u - u.mean()) * (u * u).mean() * gain + u.map(torch.cos).mean() * u


def norms(gain, u, t):
    return u / (gain + u.norm()) - u.derivative().norm() * u / 10


def place_and_time(gain, u, t):
    x = u.x if u.domain.ndim == 1 else u.x[0] * u.x[1]
    pulse = ((t >= 0.1) & (t < 0.2)) * torch.where(x > 1, gain * x, 0.5)
    return u.with_values(pulse + u.values() * torch.sin(x - t)) + t * u.derivative() / 9 + t.cos()


def vorticity(gain, w, t):
    psi = w.filter(lambda k, m: gain / (k**2 + m**2).clamp(min=1))
    return psi.derivative(0) * w.derivative(1) - psi.derivative(1) * w.derivative(0)


def two_fields(gain, w, t):
    u, v = w.components
    return (u * v).derivative() * gain - v, w[:, 0].laplacian() / 50 + (w * w)[:, 1]


def whole_system(gain, w, t):
    return (w * w).derivative() * torch.stack([gain, 1 - gain]) - w.mean() * w


def case(fn, domain, tamed=False, reaction=None, scheme=ts.ExponentialEuler, **options):
    return lambda: scheme(equation(domain, reaction, drift=Reaction(fn), **options), tamed)


DRIFTS = {
    "Burgers": case(burgers, LINE),
    "Burgers, padded and tamed": case(burgers, LINE, True, dealias=1.5, learn=DECAY),
    "Burgers between walls with values": case(burgers, HELD, dealias=1.5),
    "Burgers between cosines, with all other terms": case(
        burgers, ts.Neumann(2.0), True, Reaction, ts.Milstein, multiplier=torch.cos
    ),
    "transport between walls": case(lambda gain, u, t: u.derivative() * -gain, HELD, True),
    "a filter alone": case(lambda gain, u, t: u.filter(lambda k: gain / (1 + k * k)), LINE),
    "several stages": case(there_and_back, LINE, reaction=Reaction, dealias=2),
    "several stages between walls": case(there_and_back, WALLS),
    "means": case(means, LINE),
    "means between walls": case(means, HELD, dealias=1.5),
    "norms": case(norms, WALLS),
    "place and time": case(place_and_time, LINE),
    "place and time in a channel": case(place_and_time, ts.Periodic(2.0) * ts.Dirichlet(1.5)),
    "a number": case(lambda gain, u, t: gain, WALLS),
    "the time alone": case(lambda gain, u, t: gain * t.sin(), HELD),
    "vorticity": case(vorticity, PLANE, dealias=1.5),
    "two fields": case(two_fields, LINE, True, components=2),
    "a whole system": case(whole_system, PLANE, components=2),
}
