"""What a check is given: one side of the comparison, which is the CPU's or the device's."""

from collections import defaultdict
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib.util import find_spec

import torch
from torch.profiler import DeviceType, ProfilerActivity, profile

import ebmt_torch
from ebmt_torch.evaluation.metrics import corpus_bleu
from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.tatoeba import load_tatoeba
from ebmt_torch.paths import cache_folder
from ebmt_torch.progress import recorder
from gpu.verdicts import Holds

DEMO = "tatoeba-en-zh"
_LEAST_DEV = 25  # sentences; with under 20, nothing would be tuned


class LackingError(Exception):
    """The machine lacks something that a check needs, so the check is skipped."""


def require_package(name):
    if not find_spec(name):
        raise LackingError(f"{name} is not installed")


@dataclass(frozen=True)
class Sizes:
    pairs: int  # of a large corpus
    slice: int  # pairs, where a check trains several times or through a network
    lines: int  # to translate or tag
    stream: int  # lines to translate at each batch size
    batch_tokens: tuple[int, ...]
    layers: int  # of each half of the Marian. The encoder has twice as many
    width: int  # of the Marian. The encoder is half as wide again, as BERT is
    steps: int  # of fine-tuning


FULL = Sizes(60_000, 4000, 1500, 6000, (2000, 8000, 32_000), 6, 512, 60)
QUICK = Sizes(1200, 240, 40, 120, (250, 1000), 1, 32, 12)


class Side:
    """`folder` is shared by both sides of a check, and the CPU's side runs first."""

    def __init__(self, name, device, meter, options, folder, note):
        self.name, self.device, self.folder = name, device, folder
        self.sizes, self._data = QUICK if options.quick else FULL, options.data
        self._meter, self._note = meter, note
        self.curves = defaultdict(list)
        self._is_used_in = {}  # by stage, whether it made a tensor on the device
        self._places = []  # of the tensors of each whole system

    def file(self, corpus, part):
        if not self._data or not (path := self._data / corpus / f"{part}.tsv").exists():
            raise LackingError(f"--data has no {corpus}")
        return path

    def corpus(self, name, part, count):
        """Up to `count` of its rows, evenly spaced."""
        if name == DEMO and not self._data and (cache_folder() / "downloads/tatoeba.zip").exists():
            rows = load_tatoeba(cache_folder())[part]
        else:
            rows = read_corpus(self.file(name, part))
        count = min(count, len(rows))
        return rows.select([number * len(rows) // count for number in range(count)])

    def _note_cost(self, stage, start, items=None):
        cost = asdict(self._meter.since(start))
        self._note(kind="cost", stage=stage, side=self.name, items=items, **cost)

    @contextmanager
    def stage(self, name, items=None):
        start = self._meter.now()
        count = self._meter.allocations
        before = count() if count else 0
        yield
        self._note_cost(name, start, items)
        if count:
            self._is_used_in[name] = count() > before

    def placed(self, model):
        """Note where its tensors are."""
        self._places += [x.device.type for x in (*model.parameters(), *model.buffers())]
        return model

    def own_verdicts(self):
        """Right results alone would also come from work that was left on the CPU."""
        verdicts = {}
        if self._is_used_in:
            unused = [stage for stage, is_used in self._is_used_in.items() if not is_used]
            evidence = f"none in: {', '.join(unused)}" if unused else "in every stage"
            verdicts["work on the device"] = Holds(not unused, evidence)
        if self._places:
            here = self._places.count(self.device.type)
            evidence = f"{here} of {len(self._places)}"
            verdicts["tensors on the device"] = Holds(here == len(self._places), evidence)
        return verdicts

    def low_precisions(self):
        """What to compute in, by the name of each. The CPU's side gives the exact result."""
        names = "bfloat16", "float16"
        return {x: torch.float32 if self.name == "cpu" else getattr(torch, x) for x in names}

    def timed(self, name, work, items=None):
        """For short work. The first call loads its kernels, so the second is timed."""
        work()
        with self.stage(name, items):
            return work()

    def train(self, preset, corpus, pairs, settings=None, each_stage=False):
        """From an empty cache. `each_stage` also notes what each of its stages costs."""

        def take_down(curve, value):
            self.curves[curve].append(value)
            if each_stage and curve.startswith("seconds/"):
                stage = curve.removeprefix("seconds/")
                self._note_cost(f"{preset}: {stage}", self._meter.now() - value)

        data = self.corpus(corpus, "train", pairs)
        dev = self.corpus(corpus, "dev", min(self.sizes.lines, max(pairs // 10, _LEAST_DEV)))
        token = recorder.set(take_down)
        try:
            with self.stage(f"{preset}: all of training", len(data)):
                model = ebmt_torch.train(
                    list(zip(data.sources, data.targets, strict=True)),
                    preset,
                    list(zip(dev.sources, dev.references, strict=True)),
                    *corpus.split("-")[-2:],
                    settings={"cache": False, **(settings or {})},
                    device=self.device,
                )
        finally:
            recorder.reset(token)
        return self.placed(model)

    def cpu_model(self, model):
        """The model that the CPU's side trained, on this side's device."""
        if self.name == "cpu":
            ebmt_torch.save(model, self.folder / "cpu")
        return self.placed(ebmt_torch.load(self.folder / "cpu", self.device))

    def translated(self, stage, model, corpus, count):
        """The sources of the test set, their translations, and the BLEU of those."""
        test = self.corpus(corpus, "test", count)
        with self.stage(stage, len(test)):
            lines = model.translate(test.sources)
        return test.sources, lines, corpus_bleu(lines, test.references, model.text.target)

    def profile(self, title, work):
        """Note the ten operators that take most of the device's time."""
        if self.name == "cpu":
            return
        on_gpu = self.device.type == "cuda"
        with profile(activities=[ProfilerActivity.CPU, *[ProfilerActivity.CUDA] * on_gpu]) as run:
            work()
            self._meter.now()
        rows = [
            (x.key, x.count, x.self_device_time_total if on_gpu else x.self_cpu_time_total)
            for x in run.key_averages()
            if x.device_type == DeviceType.CPU  # a kernel's time is also its operator's
        ]
        total = sum(microseconds for *_, microseconds in rows)
        if not total:
            raise RuntimeError("the profiler sees no work on this device")
        dearest = sorted(rows, key=lambda row: -row[2])[:10]
        rows = [(name, calls, time / 1000, time / total) for name, calls, time in dearest]
        self._note(kind="operators", title=title, rows=rows)

    def random(self, *shape):
        """The same numbers on both sides."""
        return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(self.device)
