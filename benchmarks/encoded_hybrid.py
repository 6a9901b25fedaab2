"""What pretrained encoders add to the hybrid: by better links, and by retrieval."""

from common import Task, evenly_spaced, header, parser, preset, row

from ebmt_torch.evaluation.metrics import corpus_bleu
from ebmt_torch.evaluation.summary import nearest_examples

MEMORIES = {"tatoeba-en-zh": 2000, "law-en-fr": 1000}  # pairs
CORE, FUZZY_MATCH = ("hybrid", "trees.parser=off"), 0.5


def print_links(options):
    header("corpus", "pairs", "BLEU", "with the encoder's links", "gain")
    for name in options.corpora:
        task, count = Task(options.data / name, options.device), MEMORIES[name]
        pairs, sources = evenly_spaced(task.test("train"), count), task.test().sources
        plain, linked = (
            task.train_on(preset(*CORE, *own), pairs).model.translate(sources)
            for own in ((), (f"encoder={options.encoder}",))
        )
        row(f"`{name}`", count, task.bleu(plain), task.bleu(linked), task.compare(linked, plain))


def print_retrieval(options):
    header("corpus", "match", "sentences", "BLEU", "what the sentence encoder adds")
    for name in options.corpora:
        task = Task(options.data / name, options.device)
        test, outputs = task.test(), []
        for own in ((), ("plus=[meanings]",)):
            model = task.train(preset(*CORE, *own)).model
            outputs.append(model.translate(test.sources))
        matches = nearest_examples(model, test.sources)[0]
        for title, limit in (("any", 2), (f"under {FUZZY_MATCH:.0%}", FUZZY_MATCH)):
            rows = [number for number, match in enumerate(matches) if match < limit]
            plain, meant = ([lines[x] for x in rows] for lines in outputs)
            references = test.select(rows).references
            bleu = corpus_bleu(plain, references, task.language)
            row(f"`{name}`", title, len(rows), bleu, task.gain(meant, plain, references))


TABLES = {"links": print_links, "retrieval": print_retrieval}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("table", choices=TABLES)
    arguments.add_argument("--corpora", nargs="+", choices=MEMORIES, default=MEMORIES)
    arguments.add_argument("--encoder", default="google-bert/bert-base-multilingual-cased")
    options = arguments.parse_args()
    TABLES[options.table](options)
