"""Error rates against human links. Both directions train on the labelled pairs and on others."""

import tempfile
from pathlib import Path

import eflomal
import thot.alignment
import torch
from common import compare, europarl_pairs, timed
from links import cells, error_rate

from ebmt_torch.io.corpus_files import read_corpus
from ebmt_torch.io.files import read_lines
from ebmt_torch.models.alignment.symmetrize import grow_diag_final_and
from ebmt_torch.ops.devices import choose_device
from ebmt_torch.ops.hashing import unpacked_lists
from ebmt_torch.stages.cache import Stages
from ebmt_torch.systems.predictors.aligner import TextAlignerConfig
from ebmt_torch.systems.registry import build
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.corpus import PairRows
from ebmt_torch.text.language import Language, LanguageConfig
from ebmt_torch.text.pairs import Pairs
from ebmt_torch.training.alignment import aligner_inputs, fit_text

IBM_2 = {"hmm_iterations": 0, "agreement": False, "links": "viterbi", "stem": False}


def tokenised(pairs, codes):
    languages = [
        Language(LanguageConfig(code, "jieba" if code == "zh" else "moses")) for code in codes
    ]
    return [
        tuple(
            " ".join(x.tokenize(text).surfaces).lower()
            for x, text in zip(languages, pair, strict=True)
        )
        for pair in pairs
    ]


def load(options, codes):
    labelled, extra = read_corpus(options.data / "alignment" / f"{'-'.join(codes)}.txt"), []
    if codes == ("zh", "en"):
        corpus = read_corpus(options.data / "tatoeba-en-zh" / "train.tsv")
        extra = zip(corpus.targets, corpus.sources, strict=True)
    if codes == ("en", "fr"):
        extra = europarl_pairs(options, 100)
    pairs = [
        (x.lower(), y.lower()) for x, y in zip(labelled.sources, labelled.targets, strict=True)
    ]
    return pairs + tokenised(extra, codes), read_lines(
        options.data / "alignment" / f"{'-'.join(codes)}.gold"
    )


def ours(pairs, codes, settings, device):
    """From ids to symmetrised links."""
    text = TextConfig(*(LanguageConfig(code, "pretokenized") for code in codes), 1000)
    model = build(TextAlignerConfig(**settings), text, choose_device(device))
    bitext = fit_text(model, text, Pairs.of(PairRows(enumerate(pairs, 1))), Stages())

    def link():
        inputs = *aligner_inputs(model.aligner, bitext), bitext.copy_links.rows
        model.aligner.fit(*inputs)
        return model.aligner.align(*inputs)

    links, seconds = timed(link)
    return list(map(set, unpacked_lists(links))), seconds


def symmetrised(directions):
    """Two lists with a set of (source, target) positions for each pair."""
    longest = 1 + max(max(cell) for side in directions for links in side for cell in links)
    both = torch.zeros(2, len(directions[0]), longest, longest, dtype=torch.bool)
    for direction, side in enumerate(directions):
        for number, links in enumerate(side):
            for cell in links:
                both[direction, number, *cell] = True
    merged = grow_diag_final_and(*both, torch.zeros(both.shape[1:]))
    return [set(map(tuple, matrix.nonzero().tolist())) for matrix in merged]


def with_eflomal(pairs, codes, count):
    """With our stems: two characters of Chinese, and five letters of other words."""
    peer = eflomal.Aligner(source_prefix_len=2 if codes[0] == "zh" else 5, target_prefix_len=5)
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / name) for name in ("forward", "backward")]
        seconds = timed(peer.align, *zip(*pairs, strict=True), *paths)[1]
        return symmetrised([list(map(cells, read_lines(x)[:count])) for x in paths]), seconds


def with_fast_align(pairs, _, count):
    """Five iterations, as ours has. Loading the text is not timed."""
    sides, directions, seconds = (
        [[x.split() for x in side] for side in zip(*pairs, strict=True)],
        [],
        0,
    )
    for given, generated in (sides, sides[::-1]):
        model = thot.alignment.FastAlignModel()
        for pair in zip(given, generated, strict=True):
            model.add_sentence_pair(*pair, 1)
        steps = model.start_training, *[model.train] * 5, model.end_training
        seconds += sum(timed(step)[1] for step in steps)
        found, linking = timed(model.get_best_alignments, given, generated)
        seconds += linking
        matrices = [torch.tensor(matrix.to_numpy()) for _, matrix in found[:count]]
        matrices = [x.T for x in matrices] if directions else matrices
        directions.append([set(map(tuple, x.nonzero().tolist())) for x in matrices])
    return symmetrised(directions), seconds


def run(options):
    for codes in (
        (("zh", "en"), ("en", "fr"), ("en", "ro")) if (options.data / "alignment").exists() else ()
    ):
        pairs, gold = load(options, codes)
        rows = [
            ("alignment", {}, "eflomal", with_eflomal),
            ("IBM 2", IBM_2, "fast_align", with_fast_align),
        ]
        for stage, settings, name, peer in rows if codes[0] == "zh" else rows[:1]:
            results = ours(pairs, codes, settings, options.device), peer(pairs, codes, len(gold))
            rates = "error rate {:.1f} / {:.1f}".format(*(error_rate(x, gold) for x, _ in results))
            if codes[0] == "zh":  # our defaults were chosen on its even rows
                unseen = (error_rate(x[1::2], gold[1::2]) for x, _ in results)
                rates += "; odd rows {:.1f} / {:.1f}".format(*unseen)
            title = f"{stage}, {'-'.join(codes)}, {len(pairs):,} pairs"
            compare(title, name, results[0][1], results[1][1], rates)
