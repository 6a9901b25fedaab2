"""The component `joint`: a small network's scores for words, and for whole candidates.

The network predicts each target word from the target words before it, and from the source words
around its *origin*: the source position that it translates. It also predicts which origin comes
next. When "red car" becomes "voiture rouge", the origins are 1 and then 0.

It is trained on the corpus alone. During the search it scores each target word by the source only,
since the words before it are not yet known. After the search it scores the *candidates*, the best
whole translations, by their words and by their order of origins. The word aligner gives the
origins.
"""

from collections.abc import Mapping
from typing import ClassVar

from torch import Tensor

from ebmt_torch.components.batch import Batch, Candidates
from ebmt_torch.components.component import Component
from ebmt_torch.components.joint.network import JointConfig, JointModel
from ebmt_torch.components.joint.training import fit_network, step_growth
from ebmt_torch.components.registry import register
from ebmt_torch.components.training_set import TrainingSet
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.search.decoder import LENGTH
from ebmt_torch.text.bitext import TextConfig

# The network does part of these features' work. So where the candidates are ranked again with
# weights of their own, these features' starting weights are multiplied by these shares.
_SECOND_PASS_SHARES = {"lm": 0.6, "character_lm": 0.8, "target_given_source": 0.7, LENGTH: 0.85}


@register("joint")
class Joint(Component):
    """Scores translations with a neural network joint model (after Devlin et al., 2014)."""

    Config = JointConfig
    thread_safe = inference_safe = runs_own_stages = True
    learning_rates: ClassVar = {}  # `tuning.epochs` leaves it alone
    # `context_lexicon` is the network's probability of each word, given the source alone.
    weights: Mapping[str, float] = {"context_lexicon": 0.4}
    candidate_weights: Mapping[str, float] = {
        "joint_words": 0.25,  # the network's probability of the words
        "joint_order": 0.5,  # and of the order in which the source is read
        "aligner_target": -0.1,  # the aligner's probability of the target, given the source
        "aligner_source": -0.1,  # and of the source, given the target
    }

    def __init__(self, config: JointConfig, text: TextConfig) -> None:
        super().__init__(config, text)
        self.network = JointModel(config)

    def adjust_passes(self, search: dict[str, float], ranking: dict[str, float]) -> None:
        if not self.config.epochs:
            return
        for name, share in _SECOND_PASS_SHARES.items():
            ranking[name] *= share

    def fit(self, training: TrainingSet) -> None:
        foundation = training.foundation
        corpus = training.aligned
        seed = training.seed
        factor = step_growth(self.config, training.device, len(corpus.target.values))

        def find_origins(source: Ragged, target: Ragged) -> Ragged:
            source_stems, target_stems = foundation.stems(source, target)
            origins, _ = foundation.aligner.origins(source_stems, target_stems)
            return origins

        def fit() -> None:
            fit_network(self.network, corpus.source, corpus.target, find_origins, seed, factor)

        if self.config.epochs:
            training.stages.run(
                "joint model", self.network, fit, training.bitext, foundation.aligner, seed, factor
            )

    def score_words(self, batch: Batch, sentence: Tensor, word: Tensor) -> dict[str, Tensor]:
        if not self.network.is_trained:
            return {}
        return {"context_lexicon": self.network.word_scores(batch.ids, sentence, word)}

    def score_candidates(self, batch: Batch, candidates: Candidates) -> dict[str, Tensor]:
        if not self.network.is_trained:
            return {}
        origins, likelihoods = batch.origins(candidates)
        scores = self.network(batch.ids, candidates.sentence, candidates.ids, origins)
        word_scores, order_scores = scores.T
        target_likelihood, source_likelihood = likelihoods.T
        return {
            "joint_words": word_scores,
            "joint_order": order_scores,
            "aligner_target": target_likelihood,
            "aligner_source": source_likelihood,
        }
