"""How often a translation ignores a small edit of a stored sentence, and what the check costs.

Models and outputs are kept in a folder, so that a run goes on where another stopped. The edits are
of the odd rows of each memory; the even ones served to design the check.
"""

import json
import time
from collections import Counter
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace

from common import CasedBleu, Task, evenly_spaced, header, parser, preset, row
from edits import LANGUAGES, edits_of, keeps_number
from peers.knn import Knn
from peers.plain import Plain

from ebmt_torch.components.dependencies import connect
from ebmt_torch.neural.training import trainer

NETWORK, SMALL, MINUTES = "google-t5/t5-small", 2000, 3  # pairs; CPU minutes of fine-tuning
KNN_DEV, KNN_DECODED, SCORED = 200, 60, 500  # lines
OURS = {"hybrid": "the hybrid", "neural": "`neural`", "transformer": "`transformer`"}
PEERS = {"network": "the network alone", "knn": "kNN-MT", "finetuned": "plain fine-tuning"}
# A corpus, the size of its memory, and the systems. No pretrained network at hand writes Chinese.
SETTINGS = [
    ("tatoeba-en-zh", None, ["hybrid", "transformer"]),
    ("tatoeba-en-zh", SMALL, ["hybrid"]),
    ("law-en-fr", SMALL, ["hybrid", "neural", *PEERS]),
    ("law-en-fr", None, ["hybrid", "neural", "network"]),
    ("multi30k-en-de", SMALL, ["hybrid", "neural", *PEERS]),
    ("django-en-fr", None, ["hybrid"]),
]


@contextmanager
def without_check(model):
    parts = dict(model.components)
    del model.components["faithfulness"]
    connect(model.components.values())
    yield model
    model.components.clear()
    model.components.update(parts)
    connect(parts.values())


class Experiment:
    def __init__(self, options, corpus, size):
        self.task, self.size = Task(options.data / corpus, options.device), size
        self.folder, self.name = options.folder, f"{corpus}-{size}" if size else corpus
        memory = self.task.test("train")
        self.memory = evenly_spaced(memory, size or len(memory))
        self.title = f"`{corpus}`, {len(self.memory):,} pairs"
        odd = self.memory.select(list(range(1, len(self.memory), 2)))
        self.edits = edits_of(odd, self.task.target) if self.task.target in LANGUAGES else []

    def _ours(self, name, *settings):
        pairs = self.memory if self.size else None
        return self.task.kept(self.folder / name, preset(*settings), pairs)

    @cached_property
    def hybrid(self):
        return self._ours(self.name, "hybrid")

    @property
    def neural(self):
        return self._ours(f"{self.name}-neural", "neural", f"network={NETWORK}")

    @property
    def transformer(self):
        return self._ours(f"{self.name}-transformer", "transformer")

    @property
    def network(self):
        return Plain(NETWORK, self.hybrid)

    @property
    def knn(self):
        model, dev = Knn(self.network), self.task.test("dev")
        model.store(self.memory)
        few = evenly_spaced(dev, KNN_DECODED)
        model.tune(evenly_spaced(dev, KNN_DEV), few.sources, CasedBleu(few.references))
        return model

    @property
    def finetuned(self):
        model = self.network
        model.finetune(self.memory, MINUTES)
        return model

    def test(self, system):
        test = self.task.test()
        return evenly_spaced(test, SCORED) if system == "neural" else test

    def _outputs(self, model, system):
        found = model.nbest([x.source for x in self.edits], 1)
        result = {
            "edits": [x.text for (x,) in found],
            "doubts": sum(bool(x.doubts) for (x,) in found),
        }
        if not self.size:
            start, found = time.process_time(), model.nbest(self.test(system).sources, 1)
            result |= {"seconds": time.process_time() - start, "test": [x.text for (x,) in found]}
            result["test doubts"] = sum(bool(x.doubts) for (x,) in found)
        return result

    def result(self, system):
        if not (path := self.folder / f"faithfulness-{self.name}-{system}.json").exists():
            model = getattr(self, system)
            if system in PEERS:
                found = {"edits": model.translate([x.source for x in self.edits])}
            else:
                found = self._outputs(model, system)
                with without_check(model):
                    found["unchecked"] = self._outputs(model, system)
            path.write_text(json.dumps(found, ensure_ascii=False, indent=0), "utf-8")
        return json.loads(path.read_text("utf-8"))

    def ignored(self, found):
        pairs = zip(self.edits, found["edits"], strict=True)
        return Counter(edit.kind for edit, text in pairs if edit.is_ignored(text))


def print_edits(results):
    columns = (
        "ignored",
        "without the check",
        "shown",
        "numbers changed",
        "in doubt",
        "ignored, by kind",
    )
    header("memory", "system", "edits", *columns)
    for experiment, system, found in results:
        pairs = list(zip(experiment.edits, found["edits"], strict=True))
        ignored, shown = experiment.ignored(found), sum(x.is_shown(y) for x, y in pairs)
        unchecked = experiment.ignored(found["unchecked"]).total() if system in OURS else ""
        changed = sum(not keeps_number(x, y) for x, y in pairs if x.kind == "number")
        kinds = ", ".join(f"{kind} {count}" for kind, count in ignored.most_common(3))
        share = f"{ignored.total()} ({ignored.total() / len(pairs):.1%})"
        cells = share, unchecked, shown, changed, found.get("doubts", ""), kinds
        row(experiment.title, (OURS | PEERS)[system], len(pairs), *cells)


def print_costs(results):
    header("corpus", "system", "lines", "BLEU", "without the check", "time, over that", "in doubt")
    for experiment, system, found in (x for x in results if "test" in x[2]):
        test, other = experiment.test(system), found["unchecked"]
        bleu = (
            CasedBleu(test.references) if experiment.task.target != "zh" else experiment.task.bleu
        )
        cells = bleu(found["test"]), bleu(other["test"]), found["seconds"] / other["seconds"]
        row(f"`{experiment.name}`", OURS[system], len(test), *cells, found["test doubts"])


def main():
    trainer.time = SimpleNamespace(monotonic=time.process_time)  # whatever the machine's load
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="keeps the models and the outputs")
    options, results = arguments.parse_args(), []
    options.folder.mkdir(parents=True, exist_ok=True)
    for corpus, size, systems in SETTINGS:
        experiment = Experiment(options, corpus, size)
        results += [(experiment, system, experiment.result(system)) for system in systems]
    print_edits(results)
    print_costs(results)


if __name__ == "__main__":
    main()
