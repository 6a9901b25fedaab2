"""From sentences to their translations as text: all the passes, and the glossary's last word."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch

from ebmt_torch.components.roles import Lists
from ebmt_torch.io.formats.nbest import Translation
from ebmt_torch.ops.hashing import extend_hash, hash_rows
from ebmt_torch.ops.ragged import take, where_true
from ebmt_torch.ops.segments import first_occurrences
from ebmt_torch.search.decoder import Decoded
from ebmt_torch.systems.engine import Engine, fewest_faults
from ebmt_torch.systems.final_pass import final_lists
from ebmt_torch.text.glossary import Glossary
from ebmt_torch.text.sentence import Sentence


@dataclass(frozen=True)
class DecodedLine:
    """The translations of one text, best first."""

    options: list[Translation]
    # For each sentence of the best option: its source, its text, and the examples that it used.
    parts: list[tuple[Sentence, str, list[int]]]


def _checked(engine: Engine, sentences: Sequence[Sentence], n: int) -> Decoded:
    """A sentence whose best candidate fails a check is searched again, under constraints.

    The rest of its first list is only a fallback, as it mostly patches the one that failed.
    """
    engine = replace(engine, is_checking=True)
    found = engine.decode(engine.batches(sentences), n)
    if not len(failed := found.sentence[found.faults.any(1)].unique()):
        return found
    engine = replace(engine, is_second_search=True)
    again = engine.decode(engine.batches([sentences[row] for row in failed.tolist()]), n)
    again = replace(again, sentence=take(failed, again.sentence))[where_true(~again.faults.any(1))]
    found = Decoded.cat([found[where_true(~torch.isin(found.sentence, again.sentence))], again])
    found = found[first_occurrences(extend_hash(hash_rows(found.outputs), found.sentence))]
    return engine.best(found[fewest_faults(found.faults, found.sentence, len(sentences))], n)


def searched(
    engine: Engine, sentences: Sequence[Sentence], n: int
) -> tuple[list[list[Translation]], list[list[int]]]:
    """The lists of our own decoder, and the examples that the best of each used."""
    lists = [list[Translation]() for _ in sentences]
    examples = dict[int, list[int]]()
    # This mode makes each operator cheaper, but spoils a tensor that is kept for later training.
    with torch.inference_mode() if engine.is_inference_safe else nullcontext():
        found = _checked(engine, sentences, n)
        texts = engine.foundation.write(found, sentences)
        scores = engine.weights(found.features)
    columns = found.sentence, scores, found.features, found.examples, found.faults
    for text, row, score, values, used, faults in zip(
        texts, *(x.tolist() for x in columns), strict=True
    ):
        features = dict(zip(engine.weights.names, values, strict=True))
        lists[row].append(Translation(text, score, features, doubts=engine.named(faults)))
        examples.setdefault(row, used)
    return lists, [examples[row] for row in range(len(sentences))]


def _obeying(glossary: Glossary, source: str, options: Sequence[Translation]) -> list[Translation]:
    kept = (option for option in options if glossary.is_obeyed(source, option.text))
    return [replace(option, text=glossary.spelled(source, option.text)) for option in kept]


def _with_final_pass(
    engine: Engine, sentences: Sequence[Sentence], ours: Lists
) -> list[list[Translation]]:
    """Where the best lacks a term, the pass is made again. If it still does, the list is empty."""
    lists = [list[Translation]() for _ in sentences]
    rows = list(range(len(sentences)))
    for attempt in (engine, replace(engine, lacked_terms=True)):
        asked = [sentences[row] for row in rows], [ours[row] for row in rows]
        for row, found in zip(rows, final_lists(attempt, *asked), strict=True):
            if engine.foundation.glossary.is_obeyed(sentences[row].text, found[0].text):
                lists[row] = list(found)
        if not (rows := [row for row in rows if not lists[row]]):
            break
    return lists


def _carried_over(engine: Engine, sentences: Sequence[Sentence], n: int) -> Lists:
    """With the translations of their terms in place, as placeholders."""
    glossary = engine.foundation.glossary
    language = engine.foundation.source_language
    masked = [glossary.masked(each.text, language) for each in sentences]
    lists = searched(engine, masked, n)[0]
    return final_lists(engine, masked, lists) if engine.final_weights else lists


def decode_sentences(engine: Engine, sentences: Sequence[Sentence], n: int) -> list[DecodedLine]:
    if not sentences:
        return []
    glossary = engine.foundation.glossary
    if engine.final_weights or glossary.terms:
        n = max(n, engine.config.candidates)
    lists, examples = searched(engine, sentences, n)
    if engine.final_weights:
        lists = _with_final_pass(engine, sentences, lists)
    if glossary.terms:
        lists = [_obeying(glossary, x.text, y) for x, y in zip(sentences, lists, strict=True)]
    if rows := [row for row, options in enumerate(lists) if not options]:
        carried = _carried_over(engine, [sentences[row] for row in rows], n)
        for row, options in zip(rows, carried, strict=True):
            lists[row] = list(options)
    return [
        DecodedLine(options, [(sentence, options[0].text, used)])
        for sentence, options, used in zip(sentences, lists, examples, strict=True)
    ]
