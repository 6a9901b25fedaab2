"""Running checks in a process of their own, which notes each result as soon as it has it."""

import json
import logging
import tempfile
import traceback
from functools import partial
from pathlib import Path

import torch

import ebmt_torch
from gpu import arithmetic, models, networks, systems
from gpu.meter import Meter
from gpu.side import LackingError, Side

_WARM_UP = {"cache": False, "model.trees.parser": "off", "model.joint.epochs": 1}
PARTS = {
    "models": models.CHECKS,
    "hybrid": (systems.hybrid,),
    "batches": (systems.batch_sizes,),
    "papers": systems.PAPERS,
    "corpus": (systems.training_on_the_corpus,),
    "arithmetic": arithmetic.CHECKS,
    "kernels": (arithmetic.compiled_kernels,),
    "encoder": (networks.encoder,),
    "neural": (networks.neural,),
    "transformer": (networks.transformer,),
}


def name_of(check):
    return check.__name__.replace("_", " ")


def write_note(path, check, **fields):
    with path.open("a", encoding="utf-8") as stream:
        print(json.dumps({"check": name_of(check), **fields}), file=stream)


def read_notes(path):
    return list(map(json.loads, path.read_text("utf-8").splitlines()))


def run_side(check, name, options, folder, note):
    """The results of the CPU's side or of the device's, by name."""
    device = torch.device("cpu") if name == "cpu" else options.device
    torch.manual_seed(0)
    with Meter(device) as meter:
        side = Side(name, device, meter, options, folder, note)
        return check(side) | side.own_verdicts()


def verdicts_of(results, of_cpu):
    return {name: result.against(of_cpu.get(name)) for name, result in results.items()}


def _compare(check, options, note):
    """Whether all of its results agree with the CPU's."""
    with tempfile.TemporaryDirectory() as folder:
        of_cpu = run_side(check, "cpu", options, Path(folder), note)
        verdicts = verdicts_of(run_side(check, "device", options, Path(folder), note), of_cpu)
    for name, (is_right, evidence) in verdicts.items():
        note(kind="result", result=name, is_right=bool(is_right), evidence=evidence)
    return all(is_right for is_right, _ in verdicts.values())


def run_checks(checks, options, path):
    """It stops at an error, as CUDA may refuse all further work from this process."""
    logging.getLogger("ebmt_torch").setLevel(logging.ERROR)
    # Otherwise the CPU's side would pay for all that is imported late, and flatter the device.
    pair = "I like tea.", "我喜欢茶。"
    ebmt_torch.train([pair], src="en", tgt="zh", settings=_WARM_UP, device="cpu")
    for check in checks:
        note = partial(write_note, path, check)
        try:
            note(kind="end", status="right" if _compare(check, options, note) else "WRONG", why="")
        except LackingError as error:
            note(kind="end", status="skipped", why=str(error))
        except Exception as error:
            traceback.print_exc()
            note(kind="end", status="FAILED", why=f"{type(error).__name__}: {error}")
            return
