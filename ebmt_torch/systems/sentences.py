"""From sentences to their translations as text.

1. The decoder searches each sentence. If the best candidate fails a check, such as that every
   number is kept, the sentence is searched a second time under constraints.
2. If the translator has a final pass, such as a neural network, that makes new lists.
3. Translations that lack a term of the user's glossary are dropped. If none is left, the sentence
   is translated again with the terms' translations already standing in it.

The `Engine` runs the translator's parts. Its search gives a `Decoded`, with a row for each
candidate: `sentence` is the input that it translates, `outputs` its tokens, and `faults` counts how
often it fails each check. A `Translation` is a candidate as text, with its score and features, and
`Lists` has a list of those for each sentence. An *example* is a stored sentence pair.

For step 3, say that the glossary demands "Datei" for "file". The last resort for "Open the file" is
to translate "Open the Datei", where "Datei" is a *placeholder*, a token that can only be copied.
"""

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


def _search_with_checks(engine: Engine, sentences: Sequence[Sentence], n: int) -> Decoded:
    """Gives each sentence's n best candidates, searching again where the best fails a check."""
    engine = replace(engine, is_checking=True)
    first = engine.decode(engine.batches(sentences), n)
    failed_rows = first.sentence[first.faults.any(1)].unique()
    if not len(failed_rows):
        return first

    engine = replace(engine, is_second_search=True)
    failed_sentences = [sentences[row] for row in failed_rows.tolist()]
    second = engine.decode(engine.batches(failed_sentences), n)
    second = replace(second, sentence=take(failed_rows, second.sentence))
    second = second[where_true(~second.faults.any(1))]

    # The other candidates of a first search are mostly small changes of the one that failed. So
    # they are kept only for a sentence whose second search found nothing without a fault.
    is_replaced = torch.isin(first.sentence, second.sentence)
    first = first[where_true(~is_replaced)]
    decoded = Decoded.cat([first, second])
    keys = extend_hash(hash_rows(decoded.outputs), decoded.sentence)
    decoded = decoded[first_occurrences(keys)]  # the same words count once for a sentence
    least_faulty = fewest_faults(decoded.faults, decoded.sentence, len(sentences))
    return engine.best(decoded[least_faulty], n)


def searched(
    engine: Engine, sentences: Sequence[Sentence], n: int
) -> tuple[list[list[Translation]], list[list[int]]]:
    """Gives the n-best lists of our own decoder, and the examples that the best of each used."""
    # This mode makes each operator cheaper, but spoils a tensor that is kept for later training.
    mode = torch.inference_mode() if engine.is_inference_safe else nullcontext()
    with mode:
        decoded = _search_with_checks(engine, sentences, n)
        texts = engine.foundation.write(decoded, sentences)
        scores = engine.weights(decoded.features).tolist()
    feature_values = decoded.features.tolist()
    examples = decoded.examples.tolist()
    faults = decoded.faults.tolist()

    lists: list[list[Translation]] = [[] for _ in sentences]
    examples_of_best: dict[int, list[int]] = {}
    for candidate, row in enumerate(decoded.sentence.tolist()):
        features = dict(zip(engine.weights.names, feature_values[candidate], strict=True))
        doubts = engine.named(faults[candidate])
        lists[row].append(Translation(texts[candidate], scores[candidate], features, doubts=doubts))
        examples_of_best.setdefault(row, examples[candidate])  # the best comes first
    return lists, [examples_of_best[row] for row in range(len(sentences))]


def _obeying(glossary: Glossary, source: str, options: Sequence[Translation]) -> list[Translation]:
    """Keeps the translations that have all the source's terms, and spells those as listed."""
    kept = []
    for option in options:
        if glossary.is_obeyed(source, option.text):
            kept.append(replace(option, text=glossary.spelled(source, option.text)))
    return kept


def _with_final_pass(
    engine: Engine, sentences: Sequence[Sentence], searched_lists: Lists
) -> list[list[Translation]]:
    """Gives the lists of the final pass.

    Where the best lacks a term, the pass is made again. If it still lacks one, the list is empty.
    """
    glossary = engine.foundation.glossary
    lists: list[list[Translation]] = [[] for _ in sentences]
    open_rows = list(range(len(sentences)))
    for attempt in (engine, replace(engine, lacked_terms=True)):
        open_sentences = [sentences[row] for row in open_rows]
        open_lists = [searched_lists[row] for row in open_rows]
        new_lists = final_lists(attempt, open_sentences, open_lists)
        for row, options in zip(open_rows, new_lists, strict=True):
            if glossary.is_obeyed(sentences[row].text, options[0].text):
                lists[row] = list(options)
        open_rows = [row for row in open_rows if not lists[row]]
        if not open_rows:
            break
    return lists


def _with_terms_copied(engine: Engine, sentences: Sequence[Sentence], n: int) -> Lists:
    """Translates sentences in which each term is replaced by its translation, as a placeholder."""
    glossary = engine.foundation.glossary
    language = engine.foundation.source_language
    masked = [glossary.masked(sentence.text, language) for sentence in sentences]
    lists, _ = searched(engine, masked, n)
    if engine.final_weights:
        return final_lists(engine, masked, lists)
    return lists


def decode_sentences(engine: Engine, sentences: Sequence[Sentence], n: int) -> list[DecodedLine]:
    """Translates each sentence. A list has at least one translation, and may have more than n."""
    if not sentences:
        return []
    glossary = engine.foundation.glossary
    if engine.final_weights or glossary.terms:  # both need a list to choose from
        n = max(n, engine.config.candidates)
    lists, examples = searched(engine, sentences, n)
    if engine.final_weights:
        lists = _with_final_pass(engine, sentences, lists)
    if glossary.terms:
        for row, sentence in enumerate(sentences):
            lists[row] = _obeying(glossary, sentence.text, lists[row])

    empty_rows = [row for row, options in enumerate(lists) if not options]
    if empty_rows:
        new_lists = _with_terms_copied(engine, [sentences[row] for row in empty_rows], n)
        for row, new_list in zip(empty_rows, new_lists, strict=True):
            lists[row] = list(new_list)

    decoded = []
    for sentence, options, used_examples in zip(sentences, lists, examples, strict=True):
        only_part = (sentence, options[0].text, used_examples)
        decoded.append(DecodedLine(options, [only_part]))
    return decoded
