"""The tree system and the hybrid beside the other systems and Moses, and the hybrid's ablation."""

import re
from collections import Counter

from common import Task, header, parser, preset, row

from ebmt_torch.training.evaluation import BANDS, nearest_examples
from ebmt_torch.training.metrics import corpus_bleu

CORPORA = "tatoeba-en-zh", "pydocs-en-zh", "mixed-ja-zh", "tatoeba-zh-en"
MARKUP = re.compile(r"``.+?``|(?::[\w-]+)+:`[^`]+`")  # not the tokeniser's own pattern
CORE = "trees.parser=off"
NO_COLLOCATIONS = "translation_selection=false", "collocate_lexicon=false"
ABLATIONS = {
    "rules with gaps": ("rules.max_gaps=0",),
    "example rules": ("example_rules=false",),
    "example words and n-grams": ("example_words=false",),
    "collocations": NO_COLLOCATIONS,
    "joint model": ("joint.epochs=0",),
    "known words": ("known_words=false",),
    "character LM": ("lm.character_order=0",),
    "voice": ("voice.mode=off",),
    "clauses": ("clauses.mode=off",),
}
ONLY_FOR = {"character LM": "-zh", "voice": "ja-zh", "clauses": "zh-en"}


def output(task, *settings):
    return task.train(preset(*settings)).model.translate(task.test().sources)


def best_moses(task):
    return max(task.moses().values(), key=task.bleu)


def against_moses(task, _):
    model, test, moses = task.train(preset("hybrid", CORE)).model, task.test(), best_moses(task)
    lines = model.translate(test.sources)
    header("corpus", "best Moses", "hybrid", "gain")
    row(task.folder.name, task.bleu(moses), task.bleu(lines), task.compare(lines, moses))
    wanted = [Counter(MARKUP.findall(line)) for line in test.sources]
    if total := sum(spans.total() for spans in wanted):
        found = (spans & Counter(MARKUP.findall(x)) for spans, x in zip(wanted, lines, strict=True))
        print(f"Code spans and roles intact: {sum(spans.total() for spans in found)} of {total}")

    scores, examples = nearest_examples(model, test.sources)
    rows = model.memory.example_rows[examples]
    copied = [
        text * (x >= 0) for text, x in zip(model.memory.targets.texts(rows), examples, strict=True)
    ]
    bands = [next(name for name, least in BANDS.items() if x >= least - 1e-6) for x in scores]
    header("match", "sentences", "nearest example", "best Moses", "hybrid")
    for band in BANDS:
        members = [number for number, name in enumerate(bands) if name == band]
        references = [test.references[number] for number in members]
        parts = ([side[number] for number in members] for side in (copied, moses, lines))
        row(band, len(members), *(corpus_bleu(part, references, task.language) for part in parts))


def systems(task, pipeline):
    trees = f"trees.parser={pipeline}"
    plain, moses = output(task, "tree", trees, *NO_COLLOCATIONS), best_moses(task)
    settings = {
        "`tree`, with eq. 15": ("tree", trees, "collocate_lexicon=false"),
        "`tree`, with the collocate lexicon too": ("tree", trees),
        "`word`": ("word",),
        "`hiero`": ("hiero",),
        "`hybrid`": ("hybrid", CORE),
        "`hybrid`, with trees": ("hybrid", trees),
    }
    header(task.folder.name, "BLEU", "on the best Moses", "on `tree` without collocations")
    for title, lines in (task.moses() | {"`tree`, no collocations": plain} | settings).items():
        lines = output(task, *lines) if title in settings else lines
        row(title, task.bleu(lines), task.compare(lines, moses), task.compare(lines, plain))


def ablation(task, parts):
    whole = output(task, "hybrid", CORE)
    header(f"{task.folder.name}, without", "BLEU", "the whole hybrid gains")
    for title, settings in ABLATIONS.items():
        if task.folder.name.endswith(ONLY_FOR.get(title, "")) and (not parts or title in parts):
            lines = output(task, "hybrid", CORE, *settings)
            row(title, task.bleu(lines), task.compare(whole, lines))


def main():
    tables = {"moses": against_moses, "systems": systems, "ablation": ablation}
    arguments = parser(__doc__)
    arguments.add_argument("table", choices=tables)
    arguments.add_argument("--corpora", nargs="+", default=CORPORA)
    arguments.add_argument("--parser", default="en_core_web_sm", help="for `systems`")
    arguments.add_argument("--parts", nargs="+", choices=ABLATIONS, help="for `ablation`")
    options = arguments.parse_args()
    detail = options.parser if options.table == "systems" else options.parts
    for name in options.corpora:
        tables[options.table](Task(options.data / name, options.device), detail)


if __name__ == "__main__":
    main()
