"""Retrieval above a threshold, as augmenting a corpus asks it: beside rapidfuzz, and in full."""

import time

from common import EUROPARL, Task, europarl_pairs, header, parser, preset, row
from stages.retrieval import both_searches

from ebmt_torch import neural
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.training.tuning import TuningConfig

COUNT, THRESHOLD, QUERIES = 9, 0.5, 4000  # `augment` asks for nine, and keeps one


def augmented(task, corpus):
    """The CPU seconds that `augment` takes for the whole corpus, and the share with a match."""
    config = preset("hiero", "minus=[collocations]")  # only the memory is read
    model = task.train_on(config, corpus, TuningConfig(rounds=0)).model
    start = time.process_time()
    lines = neural.augment(model, corpus.sources, corpus.targets, threshold=THRESHOLD)
    matched = sum(x != y for x, y in zip(lines, corpus.sources, strict=True))
    return f"{time.process_time() - start:.0f} s", f"{matched / len(lines):.0%}"


def main():
    options = parser(__doc__).parse_args()
    law, europarl = (Task(options.data / x, options.device) for x in ("law-en-fr", EUROPARL))
    corpora = [(law, law.test("train"))]
    if pairs := europarl_pairs(options, 10):
        corpora.append((europarl, Corpus.from_rows(pairs, EUROPARL)))
    columns = "ours, a second", "rapidfuzz", "times as fast", "the same matches"
    header("corpus", "pairs", *columns, "`augment` on all", "with a match")
    for task, corpus in corpora:
        texts = list(corpus.sources)
        queries = texts[:: len(texts) // QUERIES][:QUERIES]
        ours, theirs, same = both_searches(texts, queries, COUNT, options.device, THRESHOLD)
        speeds = (f"{QUERIES / seconds:,.0f}" for seconds in (ours, theirs))
        cells = *speeds, f"{theirs / ours:.1f}", f"{same:,} of {QUERIES:,}"
        row(f"`{task.folder.name}`", f"{len(texts):,}", *cells, *augmented(task, corpus))


if __name__ == "__main__":
    main()
