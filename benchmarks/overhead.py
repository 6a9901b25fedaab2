"""What translation costs apart from arithmetic: operator calls, host reads, and small requests."""

from contextlib import contextmanager
from pathlib import Path
from statistics import median
from unittest.mock import patch

from common import Task, header, parser, preset, row, timed
from gpu.reads import counted

CORPORA, SINGLES, ADDITIONS = ("tatoeba-en-zh", "law-en-fr"), 15, 5


def milliseconds(function, calls):
    return round(1000 * median(timed(function, *arguments)[1] for arguments in calls))


@contextmanager
def as_on_a_gpu(model):
    """With the routes and steps that a GPU takes, and with batches of a CPU's size."""
    tokens = model.config.batch_tokens // 2
    with (
        patch("ebmt_torch.ops.growth._allowed", lambda _: 2),
        patch.object(model.config, "batch_tokens", tokens),
        patch.object(type(model.engine), "is_thread_safe", False),  # or lines would go in chunks
    ):
        yield


def main():
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="where the trained models are kept")
    options = arguments.parse_args()
    counts = "operator calls a batch", "host reads a batch"
    header("corpus", *counts, "one sentence", "`add` of one pair")
    for name in CORPORA:
        task = Task(options.data / name, options.device)
        model, test = task.kept(options.folder / name, preset("hybrid")), task.test()
        sentences = [each for line in model.engine.segment(test.sources) for each in line]
        batches = len(model.engine.batches(sentences))
        with as_on_a_gpu(model), counted() as count:
            model.translate(test.sources)
        singles = [([x],) for x in test.sources[:: len(test) // SINGLES]]
        pairs = [([x], [y]) for x, y in zip(test.sources, test.targets, strict=True)][:ADDITIONS]
        times = milliseconds(model.translate, singles), milliseconds(model.add, pairs)
        cells = (f"{x // batches:,}" for x in (count.operators, count.reads))
        row(f"`{name}`", *cells, *(f"{x} ms" for x in times))


if __name__ == "__main__":
    main()
