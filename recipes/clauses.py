"""Rebuilds the shipped clause model. Its card, `ebmt_torch/shipped/clauses.md`, has the command."""

import argparse
import random
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import torch

from ebmt_torch.components.clauses.characters import pieces
from ebmt_torch.components.clauses.marks import DE
from ebmt_torch.io.files import read_lines
from ebmt_torch.io.formats.columns import Word, parse_conllu
from ebmt_torch.io.shipped import save_for_shipping, shipped_file
from ebmt_torch.models.pretrained.encoder import EncoderConfig
from recipes.clause_analyses import Analysis, Treebank, plain
from recipes.clause_student import fit_student
from recipes.clause_teacher import Teacher
from recipes.clause_variants import with_modifiers

_SHARED_RUN = 12  # characters; a sentence that shares so many with a test sentence is left out
_SIMPLE_LENGTHS = range(5, 12)  # characters
_TREEBANK_COPIES = 2  # its labels are better than the teacher's


def read_trees(paths: Iterable[Path]) -> list[list[Word]]:
    return [tree for path in paths for tree in parse_conllu(read_lines(path), str(path))]


def _runs(text: str) -> Iterator[str]:
    """Its stretches of letters, or all of a short text's letters."""
    letters = "".join(filter(str.isalpha, text))
    for start in range(max(len(letters) - _SHARED_RUN, 0) + 1):
        yield letters[start : start + _SHARED_RUN]


def not_held_out(sentences: Iterable[str], held_out: Sequence[str]) -> list[str]:
    """The distinct ones that have nothing in common with those held out."""
    taken = {run for text in held_out for run in _runs(plain(text))}
    return [text for text in dict.fromkeys(sentences) if taken.isdisjoint(_runs(text))]


def unlabelled_sentences(lines: Iterable[str], held_out: Sequence[str]) -> list[str]:
    """Those with 的."""
    return not_held_out((piece for line in lines for _, piece in pieces(plain(line))), held_out)


def everyday_analyses(
    lines: Iterable[str], held_out: Sequence[str], teacher: Teacher, treebank: Treebank
) -> list[Analysis]:
    """Of the short sentences without 的, and of as many that are made from them."""
    simple = (text for text in map(plain, lines) if DE not in text and len(text) in _SIMPLE_LENGTHS)
    analyses = list(teacher.label(not_held_out(simple, held_out)))
    made_up = with_modifiers(analyses, treebank, len(analyses), random.Random(0))
    return [*analyses, *teacher.label(not_held_out(made_up, held_out))]


def _texts(path: Path) -> list[str]:
    if path.suffix == ".conllu":
        return ["".join(word.form for word in tree) for tree in read_trees([path])]
    return [line.split("\t")[0] for line in read_lines(path)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--treebank", type=Path, nargs="+", required=True, help="CoNLL-U")
    parser.add_argument("--text", type=Path, nargs="+", required=True, help="Chinese, to label")
    parser.add_argument("--everyday", type=Path, nargs="*", default=[], help="to label and vary")
    parser.add_argument("--held-out", type=Path, nargs="*", default=[], help="to keep out")
    parser.add_argument("--encoder", default="google-bert/bert-base-chinese")
    parser.add_argument("--encoder-layer", type=int, default=9)
    parser.add_argument("--teacher-epochs", type=int, default=4)
    parser.add_argument("--student-epochs", type=int, default=8)
    parser.add_argument("--output", type=Path, default=shipped_file("clauses"))
    options = parser.parse_args()

    torch.manual_seed(0)
    treebank = Treebank(read_trees(options.treebank))
    lines = [line for path in options.text for line in _texts(path)]
    everyday = [line for path in options.everyday for line in _texts(path)]
    held_out = [line for path in options.held_out for line in _texts(path)]
    sentences = unlabelled_sentences(lines + everyday, held_out)
    config = EncoderConfig(
        encoder=options.encoder,
        encoder_layer=options.encoder_layer,
        encoder_epochs=options.teacher_epochs,
        encoder_learning_rate=6e-5,
    )
    teacher = Teacher(config, treebank)
    teacher.fit(treebank.analyses)
    analyses = [*teacher.label(sentences), *treebank.analyses * _TREEBANK_COPIES]
    analyses += everyday_analyses(everyday, held_out, teacher, treebank)
    torch.manual_seed(0)
    student = fit_student(analyses, treebank, options.student_epochs)
    save_for_shipping(student, options.output)


if __name__ == "__main__":
    main()
