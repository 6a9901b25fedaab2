"""What `tuning.on_corpus=true` adds to the hybrid. Its time counts only if nothing is cached."""

import time

from common import Task, header, parser, preset, row

from ebmt_torch.training.tuning import TuningConfig

CORPORA = (
    "multi30k-en-de",
    "tatoeba-en-zh",
    "tatoeba-zh-en",
    "mixed-ja-zh",
    "law-en-fr",
    "pydocs-en-fr",
)

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--corpora", nargs="+", default=CORPORA)
    options, config = arguments.parse_args(), preset("hybrid", "trees.parser=off")
    header("corpus", "tuned on dev", "trained on the corpus", "gain", "further CPU minutes")
    for name in options.corpora:
        task = Task(options.data / name, options.device)
        sources = task.test().sources
        plain, start = task.train(config).model.translate(sources), time.process_time()
        model = task.train(config, TuningConfig(on_corpus=True)).model
        minutes, lines = (time.process_time() - start) / 60, model.translate(sources)
        row(
            f"`{name}`", *map(task.bleu, (plain, lines)), task.compare(lines, plain), round(minutes)
        )
