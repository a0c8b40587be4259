"""`torchspde simulate`."""

import numpy as np
import torch

from torchspde import plots
from torchspde.cli.config import Settings, chosen
from torchspde.cli.models import Model
from torchspde.cli.output import Output, engine_line, say
from torchspde.engines.simulate import simulate

_MOST_TIMES = 100_000


def run(settings: Settings, output: Output) -> int:
    model = Model(settings)
    scheme, settings = model.scheme, model.settings
    times, every, steps = settings["times"], settings["save_every"], settings["steps"]
    if every is not None:
        if times is not None:
            raise ValueError("Give times or save_every, not both.")
        if steps % every or steps // every > _MOST_TIMES:
            raise ValueError(
                f"save_every is {every}, but must divide the {steps} steps, into at most "
                f"{_MOST_TIMES:,} parts."
            )
        times = [scheme.spde.final_time * step / steps for step in range(0, steps + 1, every)]
    keys = ("points", "steps", "samples", "seed", "engine", "chunk_size")
    with torch.no_grad():
        paths = simulate(scheme, times=times, **chosen(settings, *keys))
    values = paths.values().numpy()
    np.save(output.path("paths.npy"), values)
    output.draw("paths.png", (7, 4.4), lambda figure: plots.field(paths, figure.subplots()))
    axes = ["sample", "x"] if times is None else ["sample", "time", "x"]
    say(f"Values of shape {list(values.shape)}, by {', '.join(axes)}")
    say(engine_line(paths))
    result = {name: getattr(paths, name) for name in ("seed", "engine", "engine_reason")}
    result |= {"axes": axes, "shape": list(values.shape), "times": times}
    result["length"] = scheme.spde.domain.length
    output.finish(result, settings, complete=True)
    return 0
