"""What pretrained encoders add to the hybrid: by better links, and by retrieval."""

import tempfile
from pathlib import Path

import meanings  # noqa: F401 (registers the component)
from common import Task, header, parser, preset, row

from ebmt_torch.evaluation.metrics import corpus_bleu
from ebmt_torch.evaluation.report import nearest_examples, paired_p_value
from ebmt_torch.io.files import read_lines
from ebmt_torch.systems.registry import preset_config

MEMORIES = {"tatoeba-en-zh": 2000, "law-en-fr": 1000}  # pairs
CORE, FUZZY_MATCH = ("hybrid", "trees.parser=off"), 0.5


def print_links(options):
    header("corpus", "pairs", "BLEU", "with the encoder's links", "gain")
    for name in options.corpora:
        task, count = Task(options.data / name, options.device), MEMORIES[name]
        lines, sources = read_lines(task.folder / "train.tsv"), task.test().sources
        with tempfile.TemporaryDirectory() as folder:
            memory = Path(folder) / "train.tsv"
            rows = (lines[number * len(lines) // count] for number in range(count))
            memory.write_text("".join(f"{line}\n" for line in rows), "utf-8")
            plain, linked = (
                task.train(preset(*CORE, *own), train=str(memory)).model.translate(sources)
                for own in ((), (f"encoder={options.encoder}",))
            )
        row(f"`{name}`", count, task.bleu(plain), task.bleu(linked), task.compare(linked, plain))


def print_retrieval(options):
    header("corpus", "match", "sentences", "BLEU", "with the sentence encoder", "p")
    for name in options.corpora:
        task = Task(options.data / name, options.device)
        test, outputs = task.test(), []
        for own in ([], ["meanings"]):
            model = task.train(preset_config("hybrid", {"trees.parser": "off", "plus": own})).model
            outputs.append(model.translate(test.sources))
        matches = nearest_examples(model, test.sources)[0]
        for title, limit in (("any", 2), (f"under {FUZZY_MATCH:.0%}", FUZZY_MATCH)):
            rows = [number for number, match in enumerate(matches) if match < limit]
            plain, meant = ([lines[x] for x in rows] for lines in outputs)
            truth = test.select(rows).references, task.language
            scores = (corpus_bleu(lines, *truth) for lines in (plain, meant))
            p_value = paired_p_value(meant, plain, *truth)
            row(f"`{name}`", title, len(rows), *scores, f"{p_value:.3f}")


TABLES = {"links": print_links, "retrieval": print_retrieval}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("table", choices=TABLES)
    arguments.add_argument("--corpora", nargs="+", choices=MEMORIES, default=MEMORIES)
    arguments.add_argument("--encoder", default="google-bert/bert-base-multilingual-cased")
    options = arguments.parse_args()
    TABLES[options.table](options)
