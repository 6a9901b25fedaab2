"""From sentences to their translations as text: all the passes, and the glossary's last word."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ebmt_torch.components.batch import Lists
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.systems.engine import Engine
from ebmt_torch.systems.final_pass import final_lists
from ebmt_torch.text.glossary import Glossary
from ebmt_torch.text.sentence import Sentence


@dataclass(frozen=True)
class DecodedLine:
    options: list[Translation]
    # For each sentence of the best option: its source, its text, and the examples that it used.
    parts: list[tuple[Sentence, str, list[int]]]


def searched(
    engine: Engine, sentences: Sequence[Sentence], n: int
) -> tuple[list[list[Translation]], list[list[int]]]:
    """The lists of our own decoder, and the examples that the best of each used."""
    lists, examples = [list[Translation]() for _ in sentences], dict[int, list[int]]()
    found = engine.decode(engine.batches(sentences), n)
    texts, scores = engine.foundation.write(found, sentences), engine.weights(found.features)
    columns = (x.tolist() for x in (found.sentence, scores, found.features, found.examples))
    for text, row, score, values, used in zip(texts, *columns, strict=True):
        lists[row].append(
            Translation(text, score, dict(zip(engine.weights.names, values, strict=True)))
        )
        examples.setdefault(row, used)
    return lists, [examples[row] for row in range(len(sentences))]


def _decoded(
    engine: Engine, sentences: Sequence[Sentence], n: int
) -> tuple[Lists, list[list[int]]]:
    if not sentences:
        return [], []
    if engine.final_weights is None:
        return searched(engine, sentences, n)
    lists, examples = searched(engine, sentences, engine.config.candidates)
    return final_lists(engine, sentences, lists), examples


def _obeying(glossary: Glossary, source: str, options: Sequence[Translation]) -> list[Translation]:
    kept = (option for option in options if glossary.is_obeyed(source, option.text))
    return [replace(option, text=glossary.spelled(source, option.text)) for option in kept]


def decode_sentences(engine: Engine, sentences: Sequence[Sentence], n: int) -> list[DecodedLine]:
    """Where no translation has a glossary's terms, they are carried over like placeholders."""
    glossary, language = engine.foundation.glossary, engine.foundation.source_language
    found, examples = _decoded(engine, sentences, n)
    lists = list(found)
    if glossary.terms:
        lists = [_obeying(glossary, x.text, y) for x, y in zip(sentences, lists, strict=True)]
        rows = [row for row, options in enumerate(lists) if not options]
        masked = [glossary.masked(sentences[row].text, language) for row in rows]
        for row, options in zip(rows, _decoded(engine, masked, n)[0], strict=True):
            lists[row] = options
    return [
        DecodedLine(list(options), [(sentence, options[0].text, used)])
        for sentence, options, used in zip(sentences, lists, examples, strict=True)
    ]
