"""From lines of raw text to their translations: exact matches, cutting, and joining."""

import unicodedata
from collections.abc import Callable, Container, Sequence
from functools import partial, reduce
from itertools import chain

import torch

from ebmt_torch.catalogues.messages.entries import Entry
from ebmt_torch.catalogues.messages.frames import Frame, Framer, Unit
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.errors import require_at_least
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.growth import growing_by, growth
from ebmt_torch.ops.parallel import overlapped_map, rank_count
from ebmt_torch.ops.ragged import buckets
from ebmt_torch.systems.engine import Engine
from ebmt_torch.systems.linked import LinkedTexts
from ebmt_torch.systems.paragraphs import cut_paragraphs
from ebmt_torch.systems.sentences import DecodedLine, decode_sentences
from ebmt_torch.text.lines import require_lines
from ebmt_torch.text.sentence import Sentence

Stored = tuple[str, list[int]]  # a translation, and its number as an example
_BYTES_PER_TOKEN = 3  # of UTF-8; it errs low, so that a chunk of lines is mostly one batch


def _stored(engine: Engine, lines: Sequence[str]) -> Sequence[Stored | None]:
    foundation = engine.foundation
    if not engine.config.exact_match or not lines:
        return [None] * len(lines)
    found = foundation.memory.find(list(map(foundation.source_language.clean, lines)))
    for at, line in enumerate(lines):  # the pairs of a catalogue have lost their keys
        if set(line) & set(foundation.writer.entries.markers):
            texts = foundation.writer.entries.find(Entry(line))
            found[at] = (" ".join(texts[0].splitlines()), []) if texts else found[at]
    obeys = engine.may_reuse
    return [x if x and obeys(line, x[0]) else None for line, x in zip(lines, found, strict=True)]


def _frames(foundation: Foundation, lines: Sequence[str]) -> list[Frame]:
    language = foundation.source_language
    writer = foundation.writer
    if not (language.is_raw and foundation.target_language.is_raw):
        return list(map(Frame.around, lines))
    is_emphasis = writer.habits.is_emphasis if language.config.edition > 1 else lambda _: False
    return list(map(Framer(language.vocabulary.ids, writer.entries.markers, is_emphasis), lines))


def _distinct(options: Sequence[Translation], n: int) -> list[Translation]:
    first_of_each = {option.text: option for option in reversed(options)}
    return [option for option in options if first_of_each[option.text] is option][:n]


@torch.no_grad()
def decode_lines(engine: Engine, lines: Sequence[str], n: int) -> list[DecodedLine]:
    require_lines(lines)
    require_at_least(1, nbest=n)
    with engine.filling():
        factor = growth(engine.foundation.device)
        if factor == 1 or rank_count() > 1 or not engine.is_thread_safe:
            return _decode_chunk(engine, lines, n)
        # One thread cuts or writes the text of its chunk while the GPU searches the other's.
        sizes = torch.tensor([len(x.encode(errors="replace")) for x in lines], device="cpu")
        chunks = [x.tolist() for x in buckets(sizes, _BYTES_PER_TOKEN * engine.batch_tokens(), 1)]

    def of_chunk(rows: list[int]) -> list[DecodedLine]:
        with growing_by(factor):
            return _decode_chunk(engine, [lines[row] for row in rows], n)

    parts = overlapped_map(of_chunk, chunks, engine.foundation.device, "Translating")
    found = dict(zip(chain(*chunks), chain(*parts), strict=True))
    return [found[row] for row in range(len(lines))]


def _decode_chunk(engine: Engine, lines: Sequence[str], n: int) -> list[DecodedLine]:
    stored = _stored(engine, lines)
    language = engine.foundation.source_language
    rest = ["" if known and n == 1 else line for line, known in zip(lines, stored, strict=True)]
    frames = _frames(engine.foundation, rest)
    units = [unit for frame in frames for unit in frame.units]
    decoded = iter(_decode_units(engine, units, set(rest), n))
    results = []
    for line, frame, known in zip(lines, frames, stored, strict=True):
        pieces = [next(decoded) for _ in frame.units]
        options = _joined([piece.options for piece in pieces], frame.fill, n)
        parts = [part for piece in pieces for part in piece.parts]
        if known:
            options.insert(0, Translation(known[0], exact_match=True))
            parts = [(language.tokenize(line), *known)]
        results.append(DecodedLine(_distinct(options, n), parts))
    return results


def _decode_units(
    engine: Engine, units: Sequence[Unit], looked_up: Container[str], n: int
) -> list[DecodedLine]:
    """A text may be in the memory once it is out of its frame."""
    foundation = engine.foundation
    texts = [unit.text for unit in units]
    bare = [text for text in texts if text not in looked_up]
    stored = dict(zip(bare, _stored(engine, bare), strict=True))
    segments = engine.segment(["" if stored.get(text) and n == 1 else text for text in texts])
    segments = cut_paragraphs(foundation, segments) if engine.final_weights else segments
    decoded = iter(decode_sentences(engine, [each for line in segments for each in line], n))
    sentences = []  # for each unit: each of its sentences, with its translations
    for text, line in zip(texts, segments, strict=True):
        sentences.append([next(decoded) for _ in line])
        if known := stored.get(text):
            others = _whole(foundation, sentences[-1], n).options if line else []
            composed = unicodedata.normalize("NFC", known[0])
            written = foundation.target_language.conventions.in_own_form(composed)
            own = Translation(written, exact_match=True)
            source = foundation.source_language.tokenize(text)
            sentences[-1] = [DecodedLine([own, *others], [(source, *known)])]
    marked = [(x, own) for x, own in zip(units, sentences, strict=True) if x.marks]
    pairs = [(y.parts[0][0], z.text) for _, own in marked for y in own for z in y.options]
    linked = LinkedTexts(foundation, pairs)
    return [
        _whole(foundation, own, n, partial(linked.with_marks, unit.marks) if unit.marks else None)
        for unit, own in zip(units, sentences, strict=True)
    ]


def _whole(
    foundation: Foundation,
    pieces: Sequence[DecodedLine],
    n: int,
    mark: Callable[[str, Sequence[Sentence], Sequence[str]], str] | None = None,
) -> DecodedLine:
    """The translations of a text, from those of its sentences."""
    parts = [piece.parts[0] for piece in pieces]

    def write(texts: Sequence[str]) -> str:
        text = reduce(foundation.target_language.join, texts) if texts else ""
        if mark is None:
            return text
        sources = [source for source, *_ in parts]
        own = foundation.target_language.conventions
        # Marks find their places by counting the characters of tokens, which are composed.
        text = unicodedata.normalize("NFC", text) if own.spellings else text
        return own.in_own_form(mark(text, sources, texts))

    return DecodedLine(_joined([piece.options for piece in pieces], write, n), parts)


def _joined(
    parts: Sequence[Sequence[Translation]], write: Callable[[Sequence[str]], str], n: int
) -> list[Translation]:
    """The n best ways to put together one translation of each part. Stored ones come first."""
    ways: list[tuple[tuple[int, float], tuple[Translation, ...]]] = [((0, 0.0), ())]
    for part in parts:
        longer = (
            ((stored + x.exact_match, score + x.score), (*chosen, x))
            for rank, ((stored, score), chosen) in enumerate(ways, 1)
            for x in part[: n // rank]
        )
        ways = sorted(longer, key=lambda way: way[0], reverse=True)[:n]
    options = []
    for (_, score), chosen in ways:
        features: dict[str, float] = {}
        for option in chosen:
            features = {
                name: x + features.get(name, 0) for name, x in option.features.items()
            } or features
        is_stored = bool(chosen) and all(x.exact_match for x in chosen)
        doubts = tuple(dict.fromkeys(doubt for x in chosen for doubt in x.doubts))
        text = write([x.text for x in chosen])
        options.append(Translation(text, score, features, is_stored, doubts))
    return options
