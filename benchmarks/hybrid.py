"""The tree system and the hybrid beside the other systems and Moses, and the hybrid's ablation."""

import re
from collections import Counter
from functools import cache, partial

from common import Task, header, parser, preset, row

from ebmt_torch.evaluation.metrics import corpus_bleu
from ebmt_torch.evaluation.summary import BANDS, band_of, nearest_examples
from ebmt_torch.io.data import DataConfig
from ebmt_torch.io.python_data import rows_of
from ebmt_torch.text.pairs import Pairs

CORPORA = "tatoeba-en-zh", "pydocs-en-zh", "mixed-ja-zh", "tatoeba-zh-en"
# Not the tokeniser's own pattern. Of a role with a text, which is translated, only its target.
MARKUP = re.compile(r"``.+?``|(?::[\w-]+)+:`[^`<]+`|<[^`<>]+>(?=`)")
CORE = "trees.parser=off"
NO_COLLOCATIONS = "translation_selection=false", "collocate_lexicon=false"
HELD_OUT = 8000  # distinct sources
ENGLISH = "tatoeba-en-zh", "law-en-fr", "django-en-fr"
CHINESE = "tatoeba-en-zh", "pydocs-en-zh", "mixed-ja-zh"
ABLATIONS = {  # what is taken out, and where
    "examples": (("example_rules=false", "example_words=false"), ENGLISH),
    "example rules": (("example_rules=false",), ENGLISH),
    "example words and n-grams": (("example_words=false",), ENGLISH),
    "collocations": (NO_COLLOCATIONS, ENGLISH),
    "joint model": (("joint.epochs=0",), ENGLISH),
    "rules with gaps": (("rules.max_gaps=0",), ENGLISH),
    "known words": (("known_words=false",), ENGLISH),
    "character LM": (("lm.character_order=6",), CHINESE),
    "voice": (("voice.mode=off",), ("mixed-ja-zh",)),
    "clauses": (("clauses.mode=off",), ("tatoeba-zh-en",)),
}
PUT_IN = {"character LM"}  # instead, as the default lacks it


def with_and_without(title, default, changed):
    return (changed, default) if title in PUT_IN else (default, changed)


def output(task, *settings):
    return task.train(preset(*settings)).model.translate(task.test().sources)


def best_moses(task):
    return max(task.moses().values(), key=task.bleu)


def systems(tasks, pipeline):
    task, trees = tasks[0], f"trees.parser={pipeline}"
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


def by_band(task, model, lines):
    test, memory = task.test(), model.foundation.memory
    scores, examples = nearest_examples(model, test.sources)
    texts = memory.targets.texts(memory.rows_of(memory.answers.new_tensor(examples)))
    copied = [text * (example >= 0) for text, example in zip(texts, examples, strict=True)]
    bands = list(map(band_of, scores))
    sides = copied, best_moses(task), lines
    for band in BANDS:
        members = [number for number, name in enumerate(bands) if name == band]
        references = [test.references[number] for number in members]
        parts = ([side[number] for number in members] for side in sides)
        yield band, len(members), *(corpus_bleu(part, references, task.language) for part in parts)


def against_moses(tasks, _):
    bands = {}
    header("corpus", "best Moses", "hybrid", "gain", "code spans and roles intact")
    for task in tasks:
        model, sources = task.train(preset("hybrid", CORE)).model, task.test().sources
        lines, moses = model.translate(sources), best_moses(task)
        wanted = [Counter(MARKUP.findall(line)) for line in sources]
        found = (spans & Counter(MARKUP.findall(x)) for spans, x in zip(wanted, lines, strict=True))
        kept, total = (sum(spans.total() for spans in each) for each in (found, wanted))
        scores = task.bleu(moses), task.bleu(lines), task.compare(lines, moses)
        row(f"`{task.folder.name}`", *scores, f"{kept} of {total}" if total else "")
        if task.source == "en":
            bands[task.folder.name] = list(by_band(task, model, lines))
    for name, rows in bands.items():
        header(f"match in `{name}`", "sentences", "copy the example", "best Moses", "hybrid")
        for cells in rows:
            row(*cells)


def ablation(tasks, parts):
    header("part", "corpus", "adds")
    for task in tasks:
        name, whole = task.folder.name, cache(partial(output, task, "hybrid", CORE))
        for title, (settings, corpora) in ABLATIONS.items():
            if name in corpora and title in parts:
                changed = output(task, "hybrid", CORE, *settings)
                row(title, f"`{name}`", task.compare(*with_and_without(title, whole(), changed)))


def held_out(tasks, parts):
    """The test sets are too small to tell a quarter of a point from chance."""
    header("part", "corpus", "sentences", "adds")
    for task in tasks:
        pairs = Pairs.of(rows_of(task.folder / "train.tsv", "the corpus", DataConfig().layout))
        rest, held = pairs.hold_out(1, HELD_OUT)
        test, lines = held.unlike(rest).by_source(), []
        for settings in ((), *(ABLATIONS[x][0] for x in parts)):
            model = task.train_on(preset("hybrid", CORE, *settings), rest).model
            lines.append(model.translate(test.sources))
        for title, changed in zip(parts, lines[1:], strict=True):
            gain = task.gain(*with_and_without(title, lines[0], changed), test.references)
            row(title, f"`{task.folder.name}`", len(test), gain)


def main():
    tables = {
        "moses": against_moses,
        "systems": systems,
        "ablation": ablation,
        "held-out": held_out,
    }
    arguments = parser(__doc__)
    arguments.add_argument("table", choices=tables)
    arguments.add_argument("--corpora", nargs="+")
    arguments.add_argument("--parser", default="en_core_web_sm", help="for `systems`")
    arguments.add_argument(
        "--parts", nargs="+", choices=ABLATIONS, default=ABLATIONS, help="to take out"
    )
    options = arguments.parse_args()
    usual = (*ENGLISH, *CORPORA[1:]) if options.table == "ablation" else CORPORA
    tasks = [Task(options.data / name, options.device) for name in options.corpora or usual]
    tables[options.table](tasks, options.parser if options.table == "systems" else options.parts)


if __name__ == "__main__":
    main()
