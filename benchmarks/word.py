"""The collocation paper's Table 4: the word-based system, rung by rung."""

from common import Task, header, parser, preset, row

from ebmt_torch.training.tuning import TuningConfig

RUNGS = {
    "2. + example selection": "example_selection",
    "3. + translation selection": "translation_selection",
    "4. + collocate correction": "collocate_correction",
    "5. + ranking": "ranking",
    "+ collocate lexicon (`model=word`)": "collocate_lexicon",
}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--corpora", nargs="+", default=["tatoeba-en-zh", "pydocs-en-zh"])
    options = arguments.parse_args()
    for name in options.corpora:
        report(Task(options.data / name, options.device))


def report(task):
    sources = task.test().sources

    def output(*switches):
        settings = [f"{each}=false" for each in RUNGS.values() if each not in switches]
        settings += [f"{each}=true" for each in switches]
        return task.train(preset("word", *settings)).model.translate(sources)

    header(task.folder.name, "BLEU", "against the row above")
    previous = output()
    row("1. baseline", task.bleu(previous), "")
    for number, title in enumerate(RUNGS, 1):
        lines = output(*list(RUNGS.values())[:number])
        row(title, task.bleu(lines), task.compare(lines, previous))
        previous = lines

    header(task.folder.name, "BLEU", "`model=word` against it")
    others = {
        "ranking alone, no collocations": output("ranking"),
        "the same, every kept word reopened": output("ranking", "reopen_all"),
        "`model=word_paper`, untuned": task.train(
            preset("word_paper"), TuningConfig(0)
        ).model.translate(sources),
    }
    for title, lines in (others | task.moses()).items():
        row(title, task.bleu(lines), task.compare(previous, lines))


if __name__ == "__main__":
    main()
