"""Times the library on a GPU beside torch.fft, JAX and torch.compile, and prints the tables.

    python -m experiments.gpu [part ...]
    python -m experiments.gpu --device cpu --quick    # a trial at tiny sizes

Run it on an idle machine; CUDA_VISIBLE_DEVICES picks the card. Each row is saved as it is measured,
and a run keeps the file's other parts if they are from the same machine.
"""

import argparse
import datetime
import json
import sys
import traceback
from pathlib import Path

import torch

from experiments import timing
from experiments.gpu import peers, tables
from experiments.gpu.parts import FULL, PARTS, QUICK, Bench


def parse(argv):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, whose times mean nothing")
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=list(peers.KINDS),
        default=list(peers.KINDS),
        help="by default all; no name for none",
    )
    parser.add_argument("--rounds", type=int, default=3, help="of which the best counts")
    parser.add_argument(
        "--out", type=Path, help="by default experiments/results/gpu.json, and none for a trial"
    )
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA GPU. For a trial without one, add --device cpu --quick")
    if arguments.device == "cuda" and not arguments.quick:
        arguments.out = arguments.out or timing.RESULTS / "gpu.json"
    return arguments


def begin(arguments):
    """The record of this machine, with the parts that an earlier run has saved."""
    card = torch.cuda.get_device_name() if arguments.device == "cuda" else None
    machine = {"card": card, "cuda": torch.version.cuda, **timing.machine()}
    record = {"machine": machine, "quick": arguments.quick}
    path = arguments.out
    earlier = json.loads(path.read_text("utf-8")) if path and path.exists() else {}
    same = all(earlier.get(key) == value for key, value in record.items())
    return record | {"parts": earlier["parts"] if same else {}}


def save(record, path):
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        draft.replace(path)


def main(argv=None):
    arguments = parse(argv)
    record, failed = begin(arguments), False
    present, absent = peers.find(arguments.peers, arguments.device)
    bench = Bench(arguments.device, QUICK if arguments.quick else FULL, arguments.rounds, present)
    for name in arguments.parts or PARTS:
        part = {"date": str(datetime.date.today()), "rows": [], "notes": list(absent)}
        record["parts"][name] = part
        try:
            for row in PARTS[name](bench):
                part["rows"].append(row)
                save(record, arguments.out)
                print(f"{name}: {row['work']}: {row['seconds']}", file=sys.stderr, flush=True)
        except Exception as error:  # time on a GPU is scarce, and the other parts may still work
            traceback.print_exc()
            part["notes"].append(f"The part {name} failed: {tables.cause(error)}")
            save(record, arguments.out)
            failed = True
    print(tables.markdown(record))
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
