"""The maximum-entropy voice classifier (Wang, Xu, Ming, Chen, Zhang).

The *voice* of a Japanese predicate is *passive* (叱られた, "was scolded"), *potential* (読める,
"can read") or *other*. The ending られる serves for both of the first two, so the words around it
must decide. The classifier reads a *case frame*: the chunk of the main predicate and the chunks
that depend on it, where a *chunk* is a content word with its particles and endings.

Each feature is a string, which is hashed to an integer *key*. `SparseLinear` has three weights for
each key that it saw in training, and sums them over a sentence. A `Ragged` is a flat tensor of
`values` that is cut into rows, here of keys.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ebmt_torch.components.voice.features import FEATURE_SETS, CaseFrame, all_features
from ebmt_torch.components.voice.frames import compact
from ebmt_torch.errors import EbmtError, require_at_least, require_choice, require_fitted
from ebmt_torch.io.shipped import load_shipped
from ebmt_torch.models.tagging.sparse_linear import SparseLinear
from ebmt_torch.ops.compiling import Compilable, as_one_operator, compilable, is_traced
from ebmt_torch.ops.fitting import fitting, refill
from ebmt_torch.ops.optimize import minimize
from ebmt_torch.ops.padding import checked_mask, describe, holds_integers, require_padded_ids
from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.text.keys import feature_keys
from ebmt_torch.text.lines import require_lines

VOICES = ("passive", "potential", "other")
OTHER = VOICES.index("other")
_BIAS_PENALTY = 1e-3  # only enough to keep the bias finite when a class has no examples
_MOST_STEPS = 300  # of the optimiser

Sentences = Sequence[str] | Tensor | Ragged  # Japanese text, or rows of feature keys


class VoiceClassifier(Compilable):
    """Says whether the main predicate of a Japanese sentence is passive, potential or neither.

    It is the maximum-entropy model of Wang, Xu, Ming, Chen and Zhang: logistic regression over
    features of the predicate and of the chunks that depend on it. `features` is `full`, or the
    paper's own `f1` or `f1+f2`. In place of text it takes your own features, as rows of any
    integers; a tokeniser's ids make it a bag-of-words model.

    Shapes: B sentences, or keys [B, L] with a mask. Calling the model gives log probabilities
    [B, 3] of passive, potential and other. Labels are those names, or their numbers [B].

    The sentences below say "I can't eat spicy food"; then "I was scolded by him", "I can read
    kanji" and "I read a book"; and last "I was called by my mother".

    >>> VOICES[VoiceClassifier.pretrained()(["辛い物は食べれない。"]).argmax()]
    'potential'
    >>> voice = VoiceClassifier()
    >>> sentences = ["彼に叱られた。", "漢字が読める。", "本を読む。"]
    >>> voice.fit(sentences, ["passive", "potential", "other"])
    >>> VOICES[voice(["母に呼ばれた。"]).argmax()]
    'passive'
    """

    def __init__(self, features: str = "full") -> None:
        super().__init__()
        require_choice("features", features, FEATURE_SETS)
        self.feature_set = features
        self.linear = SparseLinear(len(VOICES))
        self.bias = nn.Parameter(torch.zeros(len(VOICES)))

    @classmethod
    def pretrained(cls) -> "VoiceClassifier":
        """The one that ships with the package. Its card is `ebmt_torch/shipped/voice.md`."""
        classifier = cls()
        load_shipped(classifier, "voice")
        return classifier

    def features(self, sentences: Sentences, mask: Tensor | None = None) -> Ragged:
        """Each sentence's feature keys. A training loop can keep these, and skip the parsing."""
        if isinstance(sentences, Tensor):
            require_padded_ids(sentences, "feature keys")
            keys = sentences.to(self.bias.device, torch.long)
            return Ragged.from_mask(keys, checked_mask(mask, keys))
        if mask is not None:
            raise EbmtError("only a padded tensor takes a mask")
        if isinstance(sentences, Ragged):
            return sentences.to(self.bias.device)
        require_lines(sentences)
        return self.frame_keys([CaseFrame.guessed(compact(text)) for text in sentences])

    def frame_keys(self, frames: Sequence[CaseFrame | None]) -> Ragged:
        """A row of feature keys for each case frame. It is empty for None."""
        rows = [all_features(frame, self.feature_set) if frame else [] for frame in frames]
        return feature_keys(rows, self.bias.device)

    def evidence(self, features: Ragged) -> Tensor:
        """[N, 3]: what each row's features add to the logits."""
        return self.linear.forward(self.linear.known(features))

    def logits(self, features: Ragged) -> Tensor:
        """[N, 3]: the score of each voice for each row of feature keys, before the softmax."""
        return self.evidence(features) + self.bias

    @compilable
    def forward(self, sentences: Sentences, mask: Tensor | None = None) -> Tensor:
        """[B, 3]: the log probabilities of passive, potential and other."""
        if is_traced():  # torch.compile then sees the whole call as one operator
            shape = self.bias.new_empty(len(sentences), len(VOICES))
            inputs = {"sentences": sentences, "mask": mask}
            return as_one_operator(VoiceClassifier.forward, [shape], self=self, **inputs)[0]
        require_fitted(self, len(self.linear.index) > 0)
        return self.logits(self.features(sentences, mask)).log_softmax(1)

    def fit(
        self,
        sentences: Sentences,
        labels: Tensor | Sequence[str] | Sequence[int],
        l2: float = 0.3,
        balance: float = 0.0,
        *,
        mask: Tensor | None = None,
    ) -> None:
        """Minimise the log loss plus l2 / 2 * |w|^2. A class weighs its frequency ** -balance."""
        require_at_least(0, l2=l2, balance=balance)
        features = self.features(sentences, mask)
        numbers = _label_numbers(labels).to(self.bias.device)
        if len(numbers) != len(features):
            raise EbmtError(f"there are {len(features)} sentences, but {len(numbers)} labels")
        if not len(features.values):
            raise EbmtError("there is nothing to learn from: no sentence has a feature")
        with fitting(self):
            # Tensors that were made in inference mode cannot take part in a gradient.
            self.fit_keys(features, numbers.clone(), l2, balance)

    def fit_keys(
        self,
        features: Ragged,
        labels: Tensor,
        l2: float,
        balance: float,
        extra_logits: Callable[[], Tensor] | None = None,
        extra_weights: Sequence[Tensor] = (),
    ) -> None:
        """Fit as `fit` does, to N rows of feature keys and `labels` [N] that need no checks.

        `extra_logits` gives a further term [N, 3], from `extra_weights` that are fitted too.
        """
        self.linear.allocate(features, len(VOICES))
        refill(self.bias, torch.zeros_like(self.bias))
        rows = self.linear.known(features)
        class_counts = torch.bincount(labels, minlength=len(VOICES)).clamp(min=1)
        class_weights = class_counts ** -float(balance)
        class_weights = (class_weights / class_weights[labels].mean()).to(self.bias.dtype)

        def losses() -> Iterator[Tensor]:
            """The two terms of the objective: the log loss, and then the penalty."""
            logits = self.linear(rows) + self.bias
            if extra_logits is not None:
                logits = logits + extra_logits()
            yield cross_entropy(logits, labels, class_weights, reduction="sum")
            all_weights = [self.linear.weight, *extra_weights]
            squared_norm = sum(weight.square().sum() for weight in all_weights)
            yield l2 / 2 * squared_norm + _BIAS_PENALTY * self.bias.square().sum()

        if len(labels):
            minimize([*self.parameters(), *extra_weights], losses, _MOST_STEPS)


def _label_numbers(labels: Tensor | Sequence[str] | Sequence[int]) -> Tensor:
    """[B]: the place in VOICES of each label, which may be a name or a number."""
    if isinstance(labels, Tensor) and not (holds_integers(labels) and labels.dim() == 1):
        raise EbmtError(f"labels must be a vector of integers, not {describe(labels)}")
    label_list = labels.tolist() if isinstance(labels, Tensor) else labels
    numbers = []
    for label in label_list:
        number = VOICES.index(label) if label in VOICES else label
        if number not in range(len(VOICES)):
            raise EbmtError(f"the label {label!r} is not 0, 1 or 2, nor one of {', '.join(VOICES)}")
        numbers.append(number)
    return torch.tensor(numbers, dtype=torch.long, device="cpu")
