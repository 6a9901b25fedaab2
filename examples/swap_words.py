"""A final pass in which the best translation competes with its neighbouring words swapped.

ebmt train plugins=examples/swap_words.py model.plus=[swap_words] data.train=... data.dev=...
"""

from typing import ClassVar

import ebmt_torch


def swaps(text):
    """Each text that is made by swapping two neighbouring words."""
    words = text.split()
    for at in range(len(words) - 1):
        yield " ".join([*words[:at], words[at + 1], words[at], *words[at + 2 :]])


@ebmt_torch.register("swap_words")
class SwapWords(ebmt_torch.Component, ebmt_torch.roles.ProposesCandidates):
    # Other components' features start at 0 in this pass, so these keep the earlier order.
    final_weights: ClassVar = {"earlier_score": 1.0, "swapped": -1.0}

    def propose(self, batch, lists):
        # each [C], for the whole batch
        sentence = []
        texts = []
        scores = []
        swapped = []
        for number, translations in enumerate(lists):
            # Only what is returned competes, so the whole list is passed on.
            found = {}
            for each in translations:  # a text may come twice, and its first score is its best
                found.setdefault(each.text, (each.score, 0.0))
            best = translations[0]
            for text in swaps(best.text):
                # A new text borrows the best one's score; one in the list keeps its own.
                found.setdefault(text, (best.score, 1.0))
            for text, (score, is_new) in found.items():
                sentence.append(number)
                texts.append(text)
                scores.append(score)
                swapped.append(is_new)
        features = {"earlier_score": scores, "swapped": swapped}
        return ebmt_torch.roles.Proposals(sentence, texts, features)
