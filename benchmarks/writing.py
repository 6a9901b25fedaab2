"""How well European languages are written: case, elision, and words against subwords."""

import re

from common import CasedBleu, Task, header, parser, preset, row

CORPORA = "law-en-fr", "django-en-fr", "pydocs-en-fr", "multi30k-en-de"
WITH_SUBWORDS = "law-en-fr", "multi30k-en-de"
# Patterns of our own, apart from the rules that the writer learns. An h may go either way.
VOWEL, CONSONANT = "[aeiouàâéèêîôœ]", "[bcçdfgjklmnpqrstvwxz]"
ELISION_FAULT = re.compile(
    rf"(?<![\w-])(?:(?:le|la|de|ne|se|je|que) (?!onz|oui\b){VOWEL}"
    rf"|(?:[ldnsj]|qu)['’](?: |(?-i:{CONSONANT}[a-zà-ÿ]))"
    r"|(?:de|à) les? (?!\w+(?:er|ir|re)\b)[a-zà-ÿ]{3})",
    re.IGNORECASE,
)


def faults(lines):
    return sum(bool(ELISION_FAULT.search(line)) for line in lines)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--corpora", nargs="+", default=CORPORA)
    options, config = arguments.parse_args(), preset("hybrid", "trees.parser=off")
    titles = "BLEU", "lower-cased", "elision faults: ours, the references'", "subwords for words"
    header("corpus", *titles)
    for name in options.corpora:
        task = Task(options.data / name, options.device)
        test, pieces = task.test(), ""
        bleu, lines = CasedBleu(test.references), task.train(config).model.translate(test.sources)
        if name in WITH_SUBWORDS:
            model = task.train(config, tgt_tokenizer="sentencepiece").model
            pieces = bleu.compare(model.translate(test.sources), lines)
        counts = f"{faults(lines)}, {faults(test.targets)} of {len(test)}" * (task.target == "fr")
        row(f"`{name}`", bleu(lines), bleu(lines, lowercase=True), counts, pieces)


if __name__ == "__main__":
    main()
