"""Reading format 1, in which each translator was a class and weights were saved by position."""

from typing import Any

import torch

from ebmt_torch.checkpoint.weights import WEIGHT_TENSORS
from ebmt_torch.components.foundation import Foundation
from ebmt_torch.io.settings import Settings, checked, merged
from ebmt_torch.models.alignment.aligned import AlignedCorpus
from ebmt_torch.models.alignment.lexicon import count_pairs
from ebmt_torch.models.lm.kneser_ney import NgramTrie
from ebmt_torch.models.lm.ngram import NgramModel
from ebmt_torch.ops.ragged import where_true
from ebmt_torch.systems.registry import model_config
from ebmt_torch.systems.translator import Translator
from ebmt_torch.text.bitext import TextConfig
from ebmt_torch.text.keys import text_key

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

# Each system's components after lm, rules and collocations, and its features after _COMMON.
_SYSTEMS = {
    "word": ("neighbours editing", [_EDITING]),
    "tree": ("chart trees", [_CHART, _TREES]),
    "hiero": ("chart voice", [_CHART, _VOICE]),
    "transducer": ("chart voice clauses", [_CHART, _VOICE, _CLAUSES]),
    "hybrid": (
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


def _settings(old: Settings) -> Settings:
    settings = old | {"components": f"lm rules collocations {_SYSTEMS[old['name']][0]}".split()}
    settings.setdefault("max_span", old["rules"]["max_phrase"])
    settings = merged(settings, {"rules": {"on_demand": False}})
    if old["name"] != "hybrid":
        return settings
    of_hybrid = {"lm": {"characters_in_search": False}, "trees": {"optional": True}}
    return merged(settings, of_hybrid | {"two_passes": True})


def _moved(name: str) -> str:
    start = next(start for start in _PLACES if name.startswith(start))
    return _PLACES[start] + name.removeprefix(start)


def _convert_lm(state: dict[str, Any], prefix: str) -> None:
    """It was a trie, with plain probabilities."""
    names = "ngrams.keys", "suffix", "depth", "log_prob", "log_backoff"
    trie = NgramTrie(*(state.pop(prefix + name) for name in names))
    with torch.device("cpu"):
        model = NgramModel()
        if len(trie.keys):
            model.store(trie)
    state.update(model.state_dict(prefix=prefix))


def _derive_for_adding(foundation: Foundation, state: dict[str, Any]) -> None:
    """Added pairs stood first among the examples, and `add` counted the whole corpus again."""
    trained_rows = state.pop("foundation.memory.trained_rows")
    own = {
        k.removeprefix("foundation."): x for k, x in state.items() if k.startswith("foundation.")
    }
    foundation.load_state_dict(own, strict=False, assign=True)
    memory = foundation.memory
    examples = foundation.examples
    lexicon = foundation.lexicon
    examples.added = where_true(memory.example_rows >= trained_rows)
    keys = list(map(text_key, memory.sources.texts(memory.example_rows)))
    memory.list_examples(torch.tensor(keys))
    size = max(len(x.vocabulary) for x in (foundation.source_language, foundation.target_language))
    corpus = AlignedCorpus(examples.source.rows, examples.target.rows, examples.links.rows)
    lexicon.totals = count_pairs(corpus, size)[2]


def from_format_1(manifest: Settings, state: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    sides = {side: {"edition": 1} for side in ("source", "target")}
    manifest = merged(manifest, {"text": sides})
    if (system := manifest["model"]["name"]) not in _SYSTEMS:
        return manifest | {"weights": {}}, state
    features = " ".join([_COMMON, *_SYSTEMS[system][1]]).split()
    weights = {
        name: dict(zip(features, state.pop(key).tolist(), strict=True))
        for name, key in WEIGHT_TENSORS.items()
        if key in state
    }
    settings = _settings(manifest["model"])
    state = {_moved(k): x for k, x in state.items()}
    for name in ("words", "characters"):
        _convert_lm(state, f"components.lm.{name}.")
    with torch.device("cpu"):
        model = Translator(model_config(settings), checked(TextConfig, manifest["text"]))
        _derive_for_adding(model.foundation, state)
    # Modules that were idle, or are newer, stay empty.
    state = {
        k: x for k, x in model.state_dict().items() if k not in WEIGHT_TENSORS.values()
    } | state
    return manifest | {"model": settings, "weights": weights}, state
