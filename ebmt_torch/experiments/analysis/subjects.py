"""The subjects of the three papers: collocations, voice and relative clauses."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import torch

from ebmt_torch.components.clauses.marks import grammar_marks, units
from ebmt_torch.components.voice.features import chinese_marks
from ebmt_torch.experiments.analysis.counts import Agreement, percent, table_by_system
from ebmt_torch.experiments.analysis.texts import Texts, UnavailableError, Words, is_word
from ebmt_torch.experiments.table import Table
from ebmt_torch.models.collocations.strengths import CollocationModel
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.jieba_tags import guess_pos
from ebmt_torch.text.language_codes import primary
from ebmt_torch.text.vocabulary import Vocabulary

_CORPUS_BYTES = 600_000  # of the training targets that collocations are learned from
_LONGEST = 100  # words of a sentence that count; the work grows with the cube of this
_LEAST_STRENGTH = 0.1  # of a collocation
_SLACK = 2  # words by which its two parts may move apart

_IRREGULAR = (
    "beaten bought brought built caught chosen done drawn driven eaten found given held hidden "
    "hit hurt kept known left lost made paid put read said seen sent set shot shown sold spoken "
    "stolen taken taught thrown told written"
)
# As in `was not invited` or `is widely spoken`.
_ENGLISH_PASSIVE = re.compile(
    r"\b(?:am|is|are|was|were|be|been|being)(?:n['’]t)? (?:not |never |also |\w+ly )*"
    rf"(?:\w\w+ed|{'|'.join(_IRREGULAR.split())})\b",
    re.IGNORECASE,
)
_ENGLISH_POTENTIAL = re.compile(r"\b(?:can|cannot|could|couldn|(?:un)?able to)\b", re.IGNORECASE)
# A relative pronoun, as in `the man who`. In `I know who` it asks a question.
_ENGLISH_RELATIVE = re.compile(r"(\w+),? (?:who|whom|whose|which)\b", re.IGNORECASE)
_ASKING = re.compile("kn[eo]w|ask|wonder|tell|me|see|guess|decide|remember|sure|idea|matter|and")


@dataclass(frozen=True)
class _Collocation:
    first: str
    second: str
    distance: int  # in the reference

    def is_in(self, words: Words) -> bool:
        starts = (at for at, word in enumerate(words) if word == self.first)
        return any(self.second in words[at + 1 : at + 1 + self.distance + _SLACK] for at in starts)


@torch.no_grad()
def _reference_collocations(texts: Texts) -> Iterator[set[_Collocation]]:
    """Each word of a reference with its strongest collocate there, by the first paper's model."""
    references = [list(filter(is_word, words))[:_LONGEST] for words in texts.references]
    sample: list[Words] = []
    with suppress(UnavailableError):  # then the references alone must do
        targets = texts.corpus.targets
        lines = targets.select(slice(None, None, targets.size // _CORPUS_BYTES + 1))
        sample = [list(filter(is_word, texts.cut_target(line)))[:_LONGEST] for line in lines]
    vocabulary = Vocabulary()
    cpu = torch.device("cpu")
    ids = list(map(vocabulary.learn, references + sample))
    if not any(len(row) > 1 for row in ids):
        raise UnavailableError("no reference has two words")
    with cpu:
        model = CollocationModel()
    model.fit(Ragged.from_lists(ids, cpu), len(vocabulary))
    sentences = Ragged.from_lists(ids[: len(references)], cpu)
    collocates, strengths = model.strongest(sentences, 1)  # [tokens, 1] each
    strong = collocates.masked_fill(strengths < _LEAST_STRENGTH, 0)[:, 0]
    for words, partners in zip(references, sentences.with_values(strong).tolist(), strict=True):
        found = set()
        for place, partner in ((at, x) for at, x in enumerate(partners) if x):
            others = [at for at, word in enumerate(words) if word == vocabulary.words[partner]]
            other = min(others, key=lambda at: abs(at - place) or len(words))
            left, right = sorted((place, other))
            found.add(_Collocation(words[left], words[right], right - left))
        yield found


def collocation_table(texts: Texts) -> Table:
    """The share of the references' collocations whose words an output has, in order and as near."""
    collocations = list(_reference_collocations(texts))
    kept = {
        system: [
            (each.distance == 1, each.is_in(bare))
            for outputs in repeats
            for words, wanted in zip(outputs, collocations, strict=True)
            for bare in [list(filter(is_word, words))]
            for each in wanted
        ]
        for system, repeats in texts.outputs.items()
    }
    rows = []
    for kind, adjacency in {"all": (True, False), "adjacent": (True,), "apart": (False,)}.items():
        for system, results in kept.items():
            verdicts = [is_kept for is_adjacent, is_kept in results if is_adjacent in adjacency]
            figures = {
                "in references": len(verdicts) // len(system.outputs),
                "kept %": percent(sum(verdicts), len(verdicts)),
            }
            rows.append((kind, system, figures))
    return table_by_system("collocations", "kept %", rows)


def _english_marks(text: str) -> tuple[bool, bool]:
    return bool(_ENGLISH_PASSIVE.search(text)), bool(_ENGLISH_POTENTIAL.search(text))


# By language: whether a text marks the passive, and whether it marks ability.
_VOICE_MARKS: dict[str, Callable[[str], tuple[bool, bool]]] = {
    "zh": chinese_marks,
    "en": _english_marks,
}


def voice_table(texts: Texts) -> Table:
    """How well the sentences that mark a voice agree with those whose reference does."""
    if (marks := _VOICE_MARKS.get(primary(texts.target_language))) is None:
        raise UnavailableError("the marks of voice are known only for Chinese and English")
    wanted = [marks(item["references"][0]) for item in texts.items]
    rows = []
    for column, voice in enumerate(("passive", "potential")):
        for system in texts.systems:
            agreement = Agreement()
            for outputs in system.outputs:
                for text, of_reference in zip(outputs, wanted, strict=True):
                    agreement.add(of_reference[column], marks(text)[column])
            rows.append((voice, system, agreement.cells(system)))
    return table_by_system("voice", "F1", rows)


def _has_chinese_clause(words: Words) -> bool:
    """By the clause paper's grammar: a verb, 的 and a noun, beside another verb."""
    if "的" not in words:
        return False
    tokens = [(word, guess_pos(word)) for word in words]
    return any("D" in grammar_marks(tokens[start:end]) for start, end in units(tokens))


def _has_english_clause(text: str) -> bool:
    return any(not _ASKING.fullmatch(word.lower()) for word in _ENGLISH_RELATIVE.findall(text))


def relative_clauses(texts: Texts) -> list[bool]:
    """By rules, on the first side that is Chinese or English."""
    source = primary(texts.source_language)
    target = primary(texts.target_language)
    if source == "zh":
        return list(map(_has_chinese_clause, texts.sources))
    if source == "en":
        return [_has_english_clause(item["source"]) for item in texts.items]
    if target == "zh":
        return list(map(_has_chinese_clause, texts.references))
    if target == "en":
        return [_has_english_clause(item["references"][0]) for item in texts.items]
    raise UnavailableError("relative clauses are found only in Chinese and English")
