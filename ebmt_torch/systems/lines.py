"""From lines of raw text to their translations: exact matches, cutting, and joining.

The *memory* is the translator's stored sentence pairs. It is part of the `Foundation`, with the
tokenisers and the aligner, and the `Engine` runs the search. If the memory has a line, its stored
translation comes first. In this file, that is called a `match`.

Any other line is taken apart in two steps. Its *frame* is what stays as it is, such as the syntax
of a plural message in a program, and its *units* are the texts inside the frame. Each unit loses
its *marks* (the tags and emphasis around words) and is cut into sentences if it is long:

    line    You have {n, plural, one {a <b>new</b> file} other {files}}
    units   "You have {_0}", "a new file" and "files", where {_0} stands for the whole choice
    marks   <b> on the word "new" of the second unit

Each unit is looked up in the memory too, and the sentences are decoded. Then all is put together
again, and each mark goes around the words that translate those that it was on.

A `DecodedLine` has the `options` of a text, which are its `Translation`s, best first. Its `parts`
give the source, the best translation and the examples used for each of its sentences.
"""

import unicodedata
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain

import torch

from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.catalogues.messages.frames import Frame, Framer, Unit
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.errors import require_at_least
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.growth import gpu_batch_factor, growing_by
from ebmt_torch.ops.parallel import overlapped_map, process_count
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.systems.engine import Engine
from ebmt_torch.systems.linked import LinkedTexts
from ebmt_torch.systems.paragraphs import cut_paragraphs
from ebmt_torch.systems.sentences import DecodedLine, decode_sentences
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.sentence import Sentence

_BYTES_PER_TOKEN = 3  # of UTF-8; it errs low, so that a chunk of lines is mostly one batch

# Puts a unit's marks into its translation. It also gets its sentences, and their translations.
MarkPlacer = Callable[[str, Sequence[Sentence], Sequence[str]], str]


@dataclass(frozen=True)
class Stored:
    """A translation that the memory has."""

    text: str
    examples: list[int]  # the pair's number among the aligned examples; empty if it has none


@torch.no_grad()
def decode_lines(engine: Engine, lines: Sequence[str], n: int) -> list[DecodedLine]:
    """The `n` best translations of each line."""
    require_lines(lines)
    require_at_least(1, nbest=n)
    with engine.sized_for_gpu():
        factor = gpu_batch_factor(engine.foundation.device)
        if factor == 1 or process_count() > 1 or not engine.is_thread_safe:
            return _decode_chunk(engine, lines, n)
        # On a GPU, batches are `factor` times as large, and the lines go in chunks of one batch.
        # One thread cuts or writes the text of its chunk while the GPU searches the other's.
        sizes = torch.tensor([len(line.encode(errors="replace")) for line in lines], device="cpu")
        bytes_per_chunk = _BYTES_PER_TOKEN * engine.batch_tokens()
        chunks = [rows.tolist() for rows in buckets(sizes, bytes_per_chunk, 1)]

    def decode_rows(rows: list[int]) -> list[DecodedLine]:
        with growing_by(factor):  # the chunks were cut for this, whatever memory is free by now
            return _decode_chunk(engine, [lines[row] for row in rows], n)

    decoded_chunks = overlapped_map(decode_rows, chunks, engine.foundation.device, "Translating")
    by_row: dict[int, DecodedLine] = {}
    for rows, decoded in zip(chunks, decoded_chunks, strict=True):
        by_row.update(zip(rows, decoded, strict=True))
    return [by_row[row] for row in range(len(lines))]


def _decode_chunk(engine: Engine, lines: Sequence[str], n: int) -> list[DecodedLine]:
    foundation = engine.foundation
    stored = _look_up(engine, lines)
    searched_lines = _to_search(lines, stored, n)
    frames = _frames(foundation, searched_lines)
    units = [unit for frame in frames for unit in frame.units]
    decoded_units = iter(_decode_units(engine, units, set(searched_lines), n))
    results = []
    for line, frame, match in zip(lines, frames, stored, strict=True):
        pieces = [next(decoded_units) for _ in frame.units]
        options = _best_combinations([piece.options for piece in pieces], frame.fill, n)
        parts = [part for piece in pieces for part in piece.parts]
        if match:
            options.insert(0, Translation(match.text, exact_match=True))
            parts = [(foundation.source_language.tokenize(line), match.text, match.examples)]
        results.append(DecodedLine(_distinct(options)[:n], parts))
    return results


def _look_up(engine: Engine, lines: Sequence[str]) -> list[Stored | None]:
    """The stored translation of each line, if it has one that may be used."""
    foundation = engine.foundation
    if not engine.config.exact_match or not lines:
        return [None] * len(lines)
    entries = foundation.writer.entries
    answers = foundation.memory.find([foundation.source_language.clean(line) for line in lines])
    matches = []
    for line, answer in zip(lines, answers, strict=True):
        match = None
        if answer:
            text, examples = answer
            match = Stored(text, examples)
        # The memory has "&File" from a PO file or the like as "File", without the & that marks
        # its accelerator key. The file's entries are kept as they were, so those are tried too.
        if any(marker in line for marker in entries.markers):
            texts = entries.find(Entry(line))
            if texts:
                match = Stored(" ".join(texts[0].splitlines()), examples=[])
        if match and not engine.may_reuse(line, match.text):
            match = None
        matches.append(match)
    return matches


def _to_search(texts: Sequence[str], stored: Sequence[Stored | None], n: int) -> list[str]:
    """The texts, with "" for each whose stored translation is all that is wanted."""
    if n > 1:
        return list(texts)
    return ["" if match else text for text, match in zip(texts, stored, strict=True)]


def _frames(foundation: Foundation, lines: Sequence[str]) -> list[Frame]:
    language = foundation.source_language
    writer = foundation.writer
    if not (language.is_raw and foundation.target_language.is_raw):  # they came tokenised
        return [Frame.around(line) for line in lines]
    # The `writer` has learned from the corpus which signs mark a menu's shortcut key, as & does in
    # "&File", and whether *stars* are emphasis.
    framer = Framer(language.vocabulary.ids, writer.entries.markers, writer.habits.is_emphasis)
    return [framer(line) for line in lines]


def _distinct(options: Sequence[Translation]) -> list[Translation]:
    """The first option with each text."""
    by_text: dict[str, Translation] = {}
    for option in options:
        by_text.setdefault(option.text, option)
    return list(by_text.values())


def _decode_units(
    engine: Engine, units: Sequence[Unit], looked_up: Container[str], n: int
) -> list[DecodedLine]:
    """The translations of each unit. The texts in `looked_up` need not be sought in the memory."""
    foundation = engine.foundation
    texts = [unit.text for unit in units]
    # A text may be in the memory once it is out of its frame.
    new_texts = [text for text in texts if text not in looked_up]
    stored_by_text = dict(zip(new_texts, _look_up(engine, new_texts), strict=True))
    stored = [stored_by_text.get(text) for text in texts]

    sentences_by_unit = engine.segment(_to_search(texts, stored, n))
    if engine.final_weights:  # a neural network takes part, which is best on single sentences
        sentences_by_unit = cut_paragraphs(foundation, sentences_by_unit)
    decoded = iter(decode_sentences(engine, list(chain.from_iterable(sentences_by_unit)), n))

    pieces_by_unit = []  # a piece has the translations of a sentence, or of a whole stored text
    for text, sentences, match in zip(texts, sentences_by_unit, stored, strict=True):
        pieces = [next(decoded) for _ in sentences]
        if match:
            pieces = [_with_stored_first(foundation, text, match, pieces, n)]
        pieces_by_unit.append(pieces)

    linked = _linked_texts(foundation, units, pieces_by_unit)
    results = []
    for unit, pieces in zip(units, pieces_by_unit, strict=True):
        place_marks = partial(linked.with_marks, unit.marks) if unit.marks else None
        results.append(_joined(foundation, pieces, n, place_marks))
    return results


def _with_stored_first(
    foundation: Foundation, text: str, match: Stored, pieces: Sequence[DecodedLine], n: int
) -> DecodedLine:
    """The stored translation of a text, followed by those made from its sentences."""
    others = _joined(foundation, pieces, n).options if pieces else []
    composed = unicodedata.normalize("NFC", match.text)
    written = foundation.target_language.conventions.in_own_form(composed)
    options = [Translation(written, exact_match=True), *others]
    source = foundation.source_language.tokenize(text)
    return DecodedLine(options, [(source, match.text, match.examples)])


def _linked_texts(
    foundation: Foundation, units: Sequence[Unit], pieces_by_unit: Sequence[Sequence[DecodedLine]]
) -> LinkedTexts:
    """Align the translations of the units with marks to their sources, so the marks can follow."""
    pairs = []
    for unit, pieces in zip(units, pieces_by_unit, strict=True):
        if unit.marks:
            for piece in pieces:
                pairs += [(_source_of(piece), option.text) for option in piece.options]
    return LinkedTexts(foundation, pairs)


def _source_of(piece: DecodedLine) -> Sentence:
    source, _, _ = piece.parts[0]
    return source


def _joined(
    foundation: Foundation,
    pieces: Sequence[DecodedLine],
    n: int,
    place_marks: MarkPlacer | None = None,
) -> DecodedLine:
    """The translations of a text, from those of its sentences."""
    language = foundation.target_language

    def write(texts: Sequence[str]) -> str:
        text = reduce(language.join, texts) if texts else ""
        if place_marks is None:
            return text
        # Marks are placed by counting characters, and tokens count é as one. So the text must too.
        if language.conventions.spellings:
            text = unicodedata.normalize("NFC", text)
        sources = [_source_of(piece) for piece in pieces]
        return language.conventions.in_own_form(place_marks(text, sources, texts))

    options = _best_combinations([piece.options for piece in pieces], write, n)
    return DecodedLine(options, [piece.parts[0] for piece in pieces])


@dataclass(frozen=True)
class _Combination:
    """One translation for each of the first few parts of a text."""

    chosen: tuple[Translation, ...] = ()
    stored_count: int = 0
    score: float = 0.0

    def followed_by(self, option: Translation) -> "_Combination":
        return _Combination(
            (*self.chosen, option),
            self.stored_count + int(option.exact_match),
            self.score + option.score,
        )

    def written(self, write: Callable[[Sequence[str]], str]) -> Translation:
        """One translation, with the sums of the parts' features and all their warnings."""
        features: dict[str, float] = {}
        doubts: list[str] = []
        for option in self.chosen:
            if option.features:  # a stored translation has none
                features = {name: x + features.get(name, 0) for name, x in option.features.items()}
            doubts += option.doubts
        distinct_doubts = tuple(dict.fromkeys(doubts))
        is_stored = bool(self.chosen) and self.stored_count == len(self.chosen)
        text = write([option.text for option in self.chosen])
        return Translation(text, self.score, features, is_stored, distinct_doubts)


def _best_combinations(
    parts: Sequence[Sequence[Translation]], write: Callable[[Sequence[str]], str], n: int
) -> list[Translation]:
    """The n best ways to put together one translation of each part. Stored ones come first."""
    best = [_Combination()]
    for options in parts:
        longer = []
        for rank, combination in enumerate(best, 1):
            # The combination in place `rank`, followed by the k-th option, is no better than
            # rank * k - 1 others. So it can be among the n best only if k <= n // rank.
            for option in options[: n // rank]:
                longer.append(combination.followed_by(option))
        longer.sort(key=lambda x: (x.stored_count, x.score), reverse=True)
        best = longer[:n]
    return [combination.written(write) for combination in best]
