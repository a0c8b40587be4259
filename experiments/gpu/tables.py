"""A run's record as Markdown tables."""

OURS, BASELINE = "torchspde", "torch.fft"


def cause(error):
    """An error in one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _time(seconds):
    if seconds is None:
        return ""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def _table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return [title, "\n".join(f"| {' | '.join(line)} |" for line in lines)] if rows else []


def _work(row):
    return row["work"] + ("" if row.get("converged", True) else " (not converged)")


def _comparisons(rows):
    names = list(dict.fromkeys(name for row in rows for name in row["seconds"]))
    rivals, peers = names[1:], names[2:]

    def cells(row):
        times = row["seconds"]
        ratios = [f"{times[name] / times[OURS]:.1f}×" if name in times else "" for name in rivals]
        return [row["work"], row["engine"], *(_time(times.get(name)) for name in names), *ratios]

    def rates(row):
        scale = 1e12 / row["point_steps"]
        times = row["seconds"]
        return [row["work"], *(f"{scale * times[n]:,.1f}" if n in times else "" for n in names)]

    ratios = ["speed-up", *(f"over {name}" for name in peers)]
    return [
        *_table("Whole calls:", ["work", "engine", *names, *ratios], [cells(row) for row in rows]),
        *_table(
            "In picoseconds for each fine grid point and step:",
            ["work", *names],
            [rates(row) for row in rows if "point_steps" in row],
        ),
    ]


def _threads(row):
    one, every = row["seconds"]["one thread"], row["seconds"]["all threads"]
    return [_work(row), str(row["threads"]), _time(one), _time(every), f"{one / every:.1f}×"]


def markdown(record):
    machine, parts = record["machine"], record["parts"].values()
    rows = [row for part in parts for row in part["rows"]]
    where = machine["card"] or "the CPU"
    trial = " A trial at tiny sizes, whose times mean nothing." * record["quick"]
    alone = [row for row in rows if list(row["seconds"]) == [OURS]]
    blocks = [
        f"On {where}, with torch {machine['torch']}, in float32.{trial}",
        *_comparisons([row for row in rows if BASELINE in row["seconds"]]),
        *_table(
            "With no baseline:",
            ["work", "engine", "time"],
            [[_work(row), row.get("engine", ""), _time(row["seconds"][OURS])] for row in alone],
        ),
        *_table(
            "On the CPU's threads:",
            ["work", "threads", "on one", "on all", "speed-up"],
            [_threads(row) for row in rows if "threads" in row],
        ),
        *dict.fromkeys(note for item in (*parts, *rows) for note in item.get("notes", ())),
    ]
    return "\n\n".join(blocks)
