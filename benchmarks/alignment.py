"""Alignment error rate on 450 pairs with human links, trained on those and on Tatoeba."""

import importlib.util
import tempfile
from pathlib import Path

import torch
from common import header, parser, row, timed

from ebmt_torch.models.symmetrize import grow_diag_final_and
from ebmt_torch.systems.aligner import TextAligner, TextAlignerConfig
from ebmt_torch.systems.registry import build, choose_device
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import Corpus
from ebmt_torch.text.corpus_files import read_corpus
from ebmt_torch.text.files import read_lines
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.training.recipes import fit_aligner, fit_text
from ebmt_torch.training.stages import Stages

SETTINGS = {
    "IBM 2, Viterbi": {"hmm_iterations": 0, "agreement": False, "links": "viterbi", "stem": False},
    "HMM, agreement": {"stem": False},
    "HMM, agreement, stems (default)": {},
}


def cells(line, mark="-", base=0):
    return {tuple(int(n) - base for n in link.split(mark)) for link in line.split() if mark in link}


def error_rate(predicted, gold):
    hits = total = 0
    for links, line in zip(predicted, gold, strict=False):
        sure = cells(line, base=1)
        hits += len(links & sure) + len(links & (sure | cells(line, "p", 1)))
        total += len(links) + len(sure)
    return 100 * (1 - hits / total)


def ours(pairs, settings, device):
    text = TextConfig(*(LanguageConfig(code, "pretokenized") for code in ("zh", "en")), 1000)
    model: TextAligner = build(TextAlignerConfig(**settings), text, device)
    bitext = fit_text(model, Corpus.from_rows(pairs), Stages())
    links, seconds = timed(
        lambda: model.aligner.align(*fit_aligner(model.aligner, bitext, Stages()))
    )
    return [{divmod(key, 1 << 32) for key in keys} for keys in links.tolist()], seconds


def eflomal(pairs, count):
    from eflomal import Aligner

    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / name) for name in ("forward", "backward")]
        sources, targets = zip(*pairs, strict=True)
        _, seconds = timed(Aligner().align, sources, targets, *paths)
        longest = max(len(side.split()) for pair in pairs[:count] for side in pair)
        both = torch.zeros(2, count, longest, longest, dtype=torch.bool)
        for direction, path in enumerate(paths):
            for number, line in enumerate(read_lines(path)[:count]):
                for cell in cells(line):
                    both[direction, number, *cell] = True
    merged = grow_diag_final_and(*both, torch.zeros(both.shape[1:]))
    return [set(map(tuple, matrix.nonzero().tolist())) for matrix in merged], seconds


def main():
    options = parser(__doc__).parse_args()
    labelled = read_corpus(options.data / "alignment" / "zh-en.txt")
    gold = read_lines(options.data / "alignment" / "zh-en.gold")
    extra = read_corpus(options.data / "tatoeba-en-zh" / "train.tsv")
    sides = [
        [" ".join(language.tokenize(line).surfaces).lower() for line in lines]
        for language, lines in (
            (Language(LanguageConfig("zh")), extra.targets),
            (Language(LanguageConfig("en")), extra.sources),
        )
    ]
    pairs = [*zip(labelled.sources, labelled.targets, strict=True), *zip(*sides, strict=True)]
    device = choose_device(options.device)
    results = {name: ours(pairs, settings, device) for name, settings in SETTINGS.items()}
    if importlib.util.find_spec("eflomal"):
        results["eflomal"] = eflomal(pairs, len(gold))
    last = list(results)[-1]
    header("aligner", "error rate", f"time / that of {last}")
    for name, (links, seconds) in results.items():
        row(name, error_rate(links, gold), seconds / results[last][1])


if __name__ == "__main__":
    main()
