"""The migration from format 1, in which each translator was a class and weights had no names.

Today there is one `Translator`. It has a *foundation* (the vocabularies, the aligner and the stored
pairs) and a list of *components*, such as the language model, that each add named features to a
translation's score. This file turns an old *manifest* (the JSON of settings) and its `state` (the
`state_dict`) into those that today's code would have saved. For example:

    the class "word"        becomes the components lm, rules, collocations, neighbours and editing
    the tensor "lms.X"      becomes "components.lm.X"
    a vector of weights     becomes {"lm": ..., "character_lm": ..., ...} in the manifest

The old rules for tokens cannot be converted, and are kept as *edition* 1 in `text/editions.py`.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ebmt_torch.checkpoint.weights import WEIGHT_TENSORS, NamedWeights, state_under
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.io.settings import Settings, checked, merged
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import count_pairs
from ebmt_torch.models.lm.kneser_ney import NgramTrie
from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.ops.ragged import where_true
from ebmt_torch.ops.tables import KeyIndex, json_tensor, tensor_json
from ebmt_torch.systems.registry import System, model_config
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import text_key
from ebmt_torch.text.writing.habits import ANY_STARRED_WORD

State = dict[str, Any]

# The names of the features, in the order in which their weights were saved.
_COMMON = """lm character_lm words target_given_source source_given_target lexical_target
    lexical_source rarity source_rarity rules lexicon_entries copies deletions deletion_probability
    added_sentences mwa3 mwa3_mean association far_association collocation_strength
    collocate_lexicon"""
_EDITING = """kept kept_similarity kept_lexical_target kept_lexical_source kept_silent kept_open
    kept_unlinked kept_unlinked_probability dropped_unlinked synonyms similarity log_similarity
    plain_similarity jumps without_example follows_left precedes_right in_runs"""
_CHART = "glue gaps swaps"
_VOICE = "passive_rules potential_rules other_rules passive_words potential_words"
_CLAUSES = """clauses clause_chance clause_log_chance clause_transitions antecedent_first
    determiners transduced_parts transitions insertions partial_parses"""
_TREES = "fragments tree_match slot_heads context_similarity"
_HYBRID = """example_rules example_length example_similarity example_support example_gaps
    kept_words loose_words stale_words context_lexicon example_ngrams joint_words joint_order
    aligner_target aligner_source"""


@dataclass(frozen=True)
class _OldTranslator:
    """What one of the old classes had, beyond what they all had."""

    components: str  # the names of those that follow lm, rules and collocations
    features: list[str]  # the groups of names that follow _COMMON


_TRANSLATORS = {
    "word": _OldTranslator("neighbours editing", [_EDITING]),
    "tree": _OldTranslator("chart trees", [_CHART, _TREES]),
    "hiero": _OldTranslator("chart voice", [_CHART, _VOICE]),
    "transducer": _OldTranslator("chart voice clauses", [_CHART, _VOICE, _CLAUSES]),
    "hybrid": _OldTranslator(
        "chart voice clauses trees neighbours examples joint known_words",
        [_CHART, _VOICE, _CLAUSES, _TREES, _HYBRID],
    ),
}
# Where tensors have moved, by the start of their names. The first that fits applies.
_PLACES = {
    "rules.": "components.rules.table.",
    "added_rules.": "components.rules.added.",
    "lms.": "components.lm.",
    "source_collocations.": "components.collocations.source_collocations.",
    "target_collocations.": "components.collocations.target_collocations.",
    "collocate_lexicon.": "components.collocations.collocate_lexicon.",
    "edit_costs.": "components.neighbours.edit_costs.",
    "voice.": "components.voice.",
    "clauses.joint.": "components.clauses.de_transducer.",
    "clauses.words.": "components.clauses.word_transducers.",
    "clauses.": "components.clauses.",
    "trees.": "components.trees.",
    "joint.": "components.joint.network.",
    "": "foundation.",
}


def _new_settings(old: Settings) -> Settings:
    """The settings under which today's components do what the old class did."""
    further_components = _TRANSLATORS[old["name"]].components.split()
    settings = old | {"components": ["lm", "rules", "collocations", *further_components]}
    settings.setdefault("max_span", old["rules"]["max_phrase"])
    settings = merged(settings, {"rules": {"on_demand": False}})
    if old["name"] != "hybrid":
        return settings
    of_hybrid = {
        "lm": {"characters_in_search": False},
        "trees": {"optional": True},
        "two_passes": True,
    }
    return merged(settings, of_hybrid)


def _new_name(name: str) -> str:
    start = next(start for start in _PLACES if name.startswith(start))
    return _PLACES[start] + name.removeprefix(start)


def _complete_languages(state: State) -> None:
    """Give each language the typography and elision that format 1 lacked, with their defaults."""
    for name in state:
        if name.endswith("language._extra_state"):
            saved = tensor_json(state[name])
            state[name] = json_tensor({"typography": {}, "elision": {}} | saved)


def _pop_weights(state: State, translator: _OldTranslator) -> NamedWeights:
    """Take the vectors of weights out of the state, and name their features."""
    features = " ".join([_COMMON, *translator.features]).split()
    weights = {}
    for pass_name, tensor_name in WEIGHT_TENSORS.items():
        if tensor_name in state:
            values = state.pop(tensor_name).tolist()
            weights[pass_name] = dict(zip(features, values, strict=True))
    return weights


def _convert_lm(state: State, prefix: str) -> None:
    """Replace a language model's trie, which had plain probabilities, with today's tables."""
    trie = NgramTrie(
        keys=state.pop(prefix + "ngrams.keys"),
        suffix=state.pop(prefix + "suffix"),
        depth=state.pop(prefix + "depth"),
        log_prob=state.pop(prefix + "log_prob"),
        log_backoff=state.pop(prefix + "log_backoff"),
    )
    with torch.device("cpu"):
        model = NgramModel()
        if len(trie.keys):
            model.store(trie)
    state.update(model.state_dict(prefix=prefix))


def rehash_old_tables(model: nn.Module) -> None:
    """Place the keys of each hash table anew, if format 1's hash function placed them.

    Such a table has an even number of slots, and today's have an odd one. The test is not for the
    format, as an earlier release may have saved the model in format 2 since.
    """
    for table in model.modules():
        if isinstance(table, KeyIndex) and len(table.slots) > 0 and len(table.slots) % 2 == 0:
            table.store(table.keys)


def _derive_for_adding(foundation: Foundation, state: State) -> None:
    """Give the foundation the tables that `Translator.add` needs today, to learn new pairs.

    In format 1, added pairs stood first among the examples, and `add` counted the whole corpus
    again.
    """
    trained_rows = state.pop("foundation.memory.trained_rows")
    foundation.load_state_dict(state_under("foundation.", state), strict=False, assign=True)
    rehash_old_tables(foundation)
    memory = foundation.memory
    examples = foundation.examples
    examples.added = where_true(memory.example_rows >= trained_rows)
    keys = [text_key(source) for source in memory.sources.texts(memory.example_rows)]
    memory.list_examples(torch.tensor(keys))
    source_words = len(foundation.source_language.vocabulary)
    target_words = len(foundation.target_language.vocabulary)
    corpus = AlignedCorpus(examples.source.rows, examples.target.rows, examples.links.rows)
    _, _, totals = count_pairs(corpus, max(source_words, target_words))
    foundation.lexicon.totals = totals


def from_format_1(manifest: Settings, state: State) -> tuple[Settings, State]:
    """The manifest and the tensors in today's format."""
    manifest = merged(manifest, {"text": {"source": {"edition": 1}, "target": {"edition": 1}}})
    _complete_languages(state)
    translator = _TRANSLATORS.get(manifest["model"]["name"])
    if translator is None:  # a model such as an aligner, whose tensors have not moved
        return manifest | {"weights": {}}, state

    weights = _pop_weights(state, translator)
    settings = _new_settings(manifest["model"])
    state = {_new_name(name): tensor for name, tensor in state.items()}
    _convert_lm(state, "components.lm.words.")
    _convert_lm(state, "components.lm.characters.")
    with torch.device("cpu"):
        model = Translator(model_config(settings), checked(TextConfig, manifest["text"]))
        _derive_for_adding(model.foundation, state)
    # The new model supplies what was not saved. Modules that were idle, or are newer, stay empty.
    defaults = model.state_dict()
    for tensor_name in WEIGHT_TENSORS.values():
        defaults.pop(tensor_name, None)
    return manifest | {"model": settings, "weights": weights}, dict(defaults) | state


def keep_starred_words(model: System) -> None:
    """Let a translator that was trained in format 1 copy every `*word*`, and translate none.

    The test is for the edition of the tokens, and not for the format, as the model may have been
    saved in today's format since. A negative count in `habits.changes` means "copy".
    """
    if isinstance(model, Translator) and model.text.source.edition == 1:
        model.foundation.writer.habits.changes[ANY_STARRED_WORD] = -1
