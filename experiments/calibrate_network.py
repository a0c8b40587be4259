"""Learns a double-well reaction as a network, with the noise's spectrum, from noisy snapshots.

    python -m experiments.calibrate_network [--out FOLDER]

It takes a GPU if there is one. The decay and the sensors' error are known.
"""

import time

import numpy as np
import torch
from torch import nn

import torchspde as ts
from experiments import calibrate_shared as shared

DOMAIN, SENSORS, SENSOR_ERROR = ts.Periodic(1.0), 16, 0.05
NOISE, START = {"amplitude": 0.2, "length": 0.1}, {"amplitude": 0.5, "length": 0.25}


def double_well(u):
    return 2 * (u - u**3)


class Network(nn.Module):
    def __init__(self, width=16):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))

    def forward(self, u):
        return self.layers(u[..., None])[..., 0]


def model(reaction, noise):
    return ts.ExponentialEuler(ts.SPDE(DOMAIN, ts.Diffusion(0.02), reaction, noise, final_time=1.5))


def train(objective, steps):
    """Adam on one rough plan: a finer one is chosen from every weight's slopes, which is slow."""
    objective.refresh(seed=0, rough=True)
    # The loss falls by orders of magnitude, so Adam must soon forget the size of its gradients.
    optimizer = torch.optim.Adam(objective.parameters(), 0.08, betas=(0.9, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        optimizer.zero_grad()
        objective(seed=step).backward()
        optimizer.step()
        schedule.step()


def study(snapshots=4000, steps=1500, levels=((24, 64), (48, 128)), device="cpu"):
    """The numbers of the fit."""
    torch.manual_seed(0)
    truth = model(double_well, ts.MaternNoise(**NOISE)).to(device)
    values = shared.measure(truth, (128, 1024), SENSORS, snapshots).values[:, 0]
    values = values + SENSOR_ERROR * torch.randn_like(values)
    u = torch.linspace(*np.quantile(values, [0.01, 0.99]), 41)
    network, noise = Network(), ts.MaternNoise(**START, learn=list(START))
    start, began = network(u).tolist(), time.process_time()
    own = ts.statistics
    objective = ts.MomentLoss(
        model(network, noise),
        ts.Observations(values, DOMAIN, noise=SENSOR_ERROR),
        [own.Mean(), own.Spectrum(), own.Characteristic((1, 2, 3, 4))],
        levels=list(levels),
        batch_size=256,
    )
    train(objective.to(device), steps)
    learnt = network.cpu()(u).detach()
    return {
        "snapshots": snapshots,
        "steps": steps,
        "device": device,
        "seconds": time.process_time() - began,
        "noise": {name: getattr(noise, name).item() for name in NOISE},
        "error_rms": (learnt - double_well(u)).square().mean().sqrt().item(),
        "u": u.tolist(),
        "start": start,
        "learnt": learnt.tolist(),
    }


def draw(found, reaction, spectrum):
    u, n = np.array(found["u"]), torch.arange(SENSORS // 2 + 1)
    numbers = NOISE, START, found["noise"]
    spectra = [ts.MaternNoise(**each)(2 * torch.pi * n) for each in numbers]
    styles = {"truth": ("-", "0.3"), "start": ("--", "0.6"), "learnt": (".", "C3")}
    curves = double_well(u), found["start"], found["learnt"]
    for (label, (line, colour)), f, q in zip(styles.items(), curves, spectra, strict=True):
        reaction.plot(u, f, line, color=colour, label=label)
        spectrum.semilogy(n, q, line, color=colour)
    reaction.set(xlabel="u", ylabel="f(u)", title="The reaction")
    spectrum.set(xlabel="mode n", ylabel="q", title="The noise spectrum")
    reaction.legend(frameon=False)


def main():
    output = shared.Output("network", shared.parser(__doc__).parse_args().out)
    found = study(device="cuda" if torch.cuda.is_available() else "cpu")
    output.save(found)
    output.draw(lambda *axes: draw(found, *axes), 2)
    print(
        f"The reaction is off by {found['error_rms']:.3f} (root mean square), and the noise is "
        f"{found['noise']}; {found['seconds']:.0f} CPU s"
    )


if __name__ == "__main__":
    main()
