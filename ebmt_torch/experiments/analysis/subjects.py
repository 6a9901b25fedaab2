"""Figures on the subjects of the three papers: collocations, voice and relative clauses.

They must work for anybody's files, so no trained system is used. Collocations, which are pairs of
words that go together, are learned on the spot. Voice and clauses are found by patterns.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import torch

from ebmt_torch.components.clauses.marks import grammar_marks, units
from ebmt_torch.components.voice.features import chinese_marks
from ebmt_torch.experiments.analysis.counts import Agreement, SystemRow, percent, table_by_system
from ebmt_torch.experiments.analysis.texts import Texts, UnavailableError, Words, is_word
from ebmt_torch.experiments.comparison import System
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

_IRREGULAR_PARTICIPLES = (
    "beaten bought brought built caught chosen done drawn driven eaten found given held hidden "
    "hit hurt kept known left lost made paid put read said seen sent set shot shown sold spoken "
    "stolen taken taught thrown told written"
)
# As in `was not invited` or `is widely spoken`.
_ENGLISH_PASSIVE = re.compile(
    r"\b(?:am|is|are|was|were|be|been|being)(?:n['’]t)? "  # a form of `be`
    r"(?:not |never |also |\w+ly )*"  # any adverbs
    rf"(?:\w\w+ed|{'|'.join(_IRREGULAR_PARTICIPLES.split())})\b",  # a past participle
    re.IGNORECASE,
)
# As in `can swim` or `unable to swim`.
_ENGLISH_POTENTIAL = re.compile(r"\b(?:can|cannot|could|couldn|(?:un)?able to)\b", re.IGNORECASE)
# A relative pronoun and the word before it, as in `man who`.
_ENGLISH_RELATIVE = re.compile(r"(\w+),? (?:who|whom|whose|which)\b", re.IGNORECASE)
# A word after which that pronoun asks a question instead, as `know` in `I know who`.
_ASKING = re.compile("kn[eo]w|ask|wonder|tell|me|see|guess|decide|remember|sure|idea|matter|and")


@dataclass(frozen=True)
class _Collocation:
    """Two words of a reference that go together."""

    first: str
    second: str
    distance: int  # in the reference; 1 if they are adjacent

    def is_in(self, words: Words) -> bool:
        """Whether a sentence has both words, in this order and about as near."""
        for position, word in enumerate(words):
            if word == self.first:
                start = position + 1
                if self.second in words[start : start + self.distance + _SLACK]:
                    return True
        return False


def _without_symbols(tokens: Words) -> Words:
    return [token for token in tokens if is_word(token)]


def _corpus_sample(texts: Texts) -> list[Words]:
    """Evenly spaced targets of the training corpus. Empty if that cannot be had."""
    with suppress(UnavailableError):
        targets = texts.corpus.targets
        step = targets.size // _CORPUS_BYTES + 1
        lines = targets.select(slice(None, None, step))
        return [_without_symbols(texts.cut_target(line))[:_LONGEST] for line in lines]
    return []


def _collocation_with(words: Words, position: int, collocate: str) -> _Collocation:
    """The word at a position, with the nearest occurrence of its collocate."""

    def remoteness(other: int) -> int:
        if other == position:  # a word may go with its like, but hardly with itself
            return len(words)
        return abs(other - position)

    occurrences = [other for other, word in enumerate(words) if word == collocate]
    nearest = min(occurrences, key=remoteness)
    left = min(position, nearest)
    right = max(position, nearest)
    return _Collocation(words[left], words[right], right - left)


@torch.no_grad()
def _reference_collocations(texts: Texts) -> list[set[_Collocation]]:
    """For each reference: each word with its strongest collocate there.

    The model is that of the collocation paper. It learns from the references and the corpus.
    """
    references = [_without_symbols(tokens)[:_LONGEST] for tokens in texts.references]
    vocabulary = Vocabulary()
    ids = [vocabulary.learn(words) for words in references + _corpus_sample(texts)]
    if not any(len(row) > 1 for row in ids):
        raise UnavailableError("no reference has two words")
    cpu = torch.device("cpu")
    with cpu:
        model = CollocationModel()
    model.fit(Ragged.from_lists(ids, cpu), len(vocabulary))
    sentences = Ragged.from_lists(ids[: len(references)], cpu)
    collocates, strengths = model.strongest(sentences, 1)  # [tokens, 1] each
    strong = collocates.masked_fill(strengths < _LEAST_STRENGTH, 0)[:, 0]  # 0 stands for none
    ids_by_sentence = sentences.with_values(strong).tolist()
    collocations = []
    for words, collocate_ids in zip(references, ids_by_sentence, strict=True):
        of_reference = set()
        for position, collocate_id in enumerate(collocate_ids):
            if collocate_id:
                collocate = vocabulary.words[collocate_id]
                of_reference.add(_collocation_with(words, position, collocate))
        collocations.append(of_reference)
    return collocations


def _kept_collocations(
    repeats: list[list[Words]], collocations: list[set[_Collocation]]
) -> dict[str, list[bool]]:
    """By kind: whether the output has each collocation of a reference, in each repeat."""
    kept: dict[str, list[bool]] = {"all": [], "adjacent": [], "apart": []}
    for outputs in repeats:
        for tokens, of_reference in zip(outputs, collocations, strict=True):
            words = _without_symbols(tokens)
            for collocation in of_reference:
                kind = "adjacent" if collocation.distance == 1 else "apart"
                is_kept = collocation.is_in(words)
                kept[kind].append(is_kept)
                kept["all"].append(is_kept)
    return kept


def collocation_table(texts: Texts) -> Table:
    """The share of the references' collocations whose words an output has, in order and as near."""
    collocations = _reference_collocations(texts)
    kept: dict[System, dict[str, list[bool]]] = {}
    for system, repeats in texts.outputs.items():
        kept[system] = _kept_collocations(repeats, collocations)
    rows = []
    for kind in ("all", "adjacent", "apart"):
        for system in texts.systems:
            verdicts = kept[system][kind]
            figures = {
                "in references": len(verdicts) // len(system.outputs),
                "kept %": percent(sum(verdicts), len(verdicts)),
            }
            rows.append(SystemRow(kind, system, figures))
    return table_by_system("collocations", "kept %", rows)


def _english_marks(text: str) -> tuple[bool, bool]:
    """Whether an English text marks the passive, and whether it marks ability.

    >>> _english_marks("It is widely spoken.")
    (True, False)
    """
    return bool(_ENGLISH_PASSIVE.search(text)), bool(_ENGLISH_POTENTIAL.search(text))


_MARKED_VOICES = ("passive", "potential")
# By language: a function that says whether a text marks each of those.
_VOICE_MARKS: dict[str, Callable[[str], tuple[bool, bool]]] = {
    "zh": chinese_marks,
    "en": _english_marks,
}


def voice_table(texts: Texts) -> Table:
    """How well the sentences that mark a voice agree with those whose reference does."""
    marks_of = _VOICE_MARKS.get(primary(texts.target_language))
    if marks_of is None:
        raise UnavailableError("the marks of voice are known only for Chinese and English")
    marks_of_references = [marks_of(item["references"][0]) for item in texts.items]
    rows = []
    for number, voice in enumerate(_MARKED_VOICES):
        for system in texts.systems:
            agreement = Agreement()
            for outputs in system.outputs:
                for output, reference_marks in zip(outputs, marks_of_references, strict=True):
                    agreement.add(reference_marks[number], marks_of(output)[number])
            rows.append(SystemRow(voice, system, agreement.cells(system)))
    return table_by_system("voice", "F1", rows)


def _has_chinese_clause(words: Words) -> bool:
    """Whether the clause paper's grammar finds a verb, 的 and a noun, beside another verb."""
    if "的" not in words:
        return False
    tokens = [(word, guess_pos(word)) for word in words]
    # A unit ends at a comma or the like. The mark D is that of the 的 which closes a clause.
    return any("D" in grammar_marks(tokens[start:end]) for start, end in units(tokens))


def _has_english_clause(text: str) -> bool:
    """Whether a text has a relative pronoun that asks no question.

    >>> _has_english_clause("the man who came"), _has_english_clause("I know who came")
    (True, False)
    """
    words_before = _ENGLISH_RELATIVE.findall(text)
    return any(not _ASKING.fullmatch(word.lower()) for word in words_before)


def relative_clauses(texts: Texts) -> list[bool]:
    """Whether each sentence has one, by rules, on the first side that is Chinese or English."""
    source = primary(texts.source_language)
    target = primary(texts.target_language)
    if source == "zh":
        return [_has_chinese_clause(words) for words in texts.sources]
    if source == "en":
        return [_has_english_clause(item["source"]) for item in texts.items]
    if target == "zh":
        return [_has_chinese_clause(words) for words in texts.references]
    if target == "en":
        return [_has_english_clause(item["references"][0]) for item in texts.items]
    raise UnavailableError("relative clauses are found only in Chinese and English")
