"""Relative clauses, Chinese to English: BLEU, and whether the antecedent comes first."""

import logging
import tempfile
from pathlib import Path

from common import Task, header, mean_with_interval, parser, preset, row

from ebmt_torch.components.clauses.labels import project, tag_words
from ebmt_torch.components.clauses.marks import relativiser
from ebmt_torch.ops.hashing import unpacked_lists

ENCODER = "clauses.tagger.encoder=google-bert/bert-base-multilingual-cased"
SYSTEMS = {
    "`transducer`": ("transducer",),
    "`transducer`, clause forced": ("transducer", "clauses.mode=forced"),
    "`transducer`, encoder": ("transducer", ENCODER),
    "`transducer_paper`": ("transducer_paper",),
}
WITH_TREEBANK = {  # their taggers learn from its labels, and not from projected ones
    "`transducer`, treebank": ("transducer",),
    "`transducer`, treebank and encoder": ("transducer", ENCODER),
}
PAPER = [
    "他迫不及待地打开了妈妈寄给他的红色包裹。",
    "阿强应用概率方法实现的模型被证明不会产生相应的结果。",
]


def links_of(model, sources, targets):
    sides = (model.foundation.source_language, sources), (model.foundation.target_language, targets)
    ids = [language.encode(list(map(language.tokenize, lines))) for language, lines in sides]
    return unpacked_lists(model.foundation.aligner.align(*model.foundation.stems(*ids)))


def antecedent_first(model, test, lines):
    """For each clause that a reference puts after its antecedent: does the output do so too?

    The antecedent's last word must link to a place before the middle of the body's links.
    """
    tokens = [tag_words(model.foundation.source_language.tokenize(line)) for line in test.sources]
    wanted, found = (links_of(model, test.sources, side) for side in (test.targets, lines))
    results = []
    for words, reference, links in zip(tokens, wanted, found, strict=True):
        for start, end in project(words, reference):
            de = relativiser(words, (start, end))
            body = sorted(j for i, j in links if start <= i < de)
            noun = [j for i, j in links if i == end - 1]
            results.append(bool(noun and body) and min(noun) < body[len(body) // 2])
    return results


def dev_bleu(task, model):
    return task.bleu(model.translate(task.test("relative.dev").sources), "relative.dev")


def main():
    options = parser(__doc__).parse_args()
    task = Task(options.data / "tatoeba-zh-en", options.device)
    names, shown = ("relative.test", "test"), []
    with tempfile.TemporaryDirectory() as folder:
        dev = Path(folder) / "dev.tsv"
        dev.write_bytes(
            b"".join((task.folder / x).read_bytes() for x in ("dev.tsv", "relative.dev.tsv"))
        )
        hiero = task.train(preset("hiero"), dev=str(dev)).model
        baseline = [hiero.translate(task.test(name).sources) for name in names]
        moses = [task.moses(name)["moses-hiero"] for name in names]

        def report(title, relative, general):
            order = antecedent_first(hiero, task.test(names[0]), relative)
            row(
                title,
                task.with_interval(relative, names[0]),
                *(task.compare(relative, other[0], names[0]) for other in (baseline, moses)),
                f"{mean_with_interval(order)} of {len(order)}",
                task.bleu(general),
                task.compare(general, baseline[1]),
            )

        header(
            "system",
            "`relative.test`",
            "on `hiero`",
            "on Moses",
            "antecedent first, %",
            "`test`",
            "on `hiero`",
        )
        report("Moses", *moses)
        report("`hiero`", *baseline)
        for title, settings in (SYSTEMS | WITH_TREEBANK).items():
            labels = str(options.data / "clauses-zh/train.tsv") if title in WITH_TREEBANK else None
            model = task.train(preset(*settings), dev=str(dev), clauses=labels).model
            logging.info("%s on relative.dev: %.2f", title, dev_bleu(task, model))
            report(title, *(model.translate(task.test(name).sources) for name in names))
            for line, (best,) in zip(PAPER, model.nbest(PAPER, 1), strict=True):
                words = tag_words(model.foundation.source_language.tokenize(line))
                (spans,) = model.components.clauses.finder.find([words])
                clauses = ["".join(word for word, _ in words[slice(*span)]) for span in spans]
                shown.append(f"{title.replace('`', '')}: {' / '.join(clauses)}\n    {best.text}")
    print("\n```", *shown, "```", sep="\n")


if __name__ == "__main__":
    main()
