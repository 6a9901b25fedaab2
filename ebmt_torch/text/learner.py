"""Learning a language from text of any length.

The lines are read a step at a time, so that only the tokens of one step are Python objects.

A `Language` is a tokeniser, a vocabulary and a detokeniser. `Usage` counts the case and spacing of
the tokens, from which the detokeniser learns. A `RaggedSpool` collects rows of word ids, in a file
once they are many, and gives them as a `Ragged`: a flat tensor that is cut into rows.
"""

from array import array
from collections.abc import Sequence

from ebmt_torch.ops.ragged import Ragged
from ebmt_torch.ops.spool import RaggedSpool
from ebmt_torch.text.language import Language
from ebmt_torch.text.lines import line_steps
from ebmt_torch.text.sentence import Sentence
from ebmt_torch.text.vocabulary import Vocabulary
from ebmt_torch.text.writing.orthography import Usage


class Learner:
    """Teaches a language its tokens, case and spacing.

    For each step of the lines, call `read` and then `keep`. At the end, call `finish`.
    """

    def __init__(self, language: Language, lines: Sequence[str], is_target: bool = False) -> None:
        self.language = language
        self.lines = lines
        self.vocabulary = Vocabulary()
        self.ids = RaggedSpool()
        language.fit_tokenizer(lines, is_target)
        self.usage = Usage((), language.config.code, language.conventions)

    def read(self, step: slice) -> list[Sentence]:
        """Tokenise these lines, and count how they are written."""
        sentences = [self.language.tokenize(line) for line in self.lines[step]]
        self.usage.add(sentences)
        return sentences

    def keep(self, sentences: Sequence[Sentence]) -> None:
        """Learn their words and store their ids. Words of other sentences stay unknown."""
        self.ids.append_lists([self.vocabulary.learn(sentence.words) for sentence in sentences])

    def finish(self) -> Ragged:
        """Hand the language what was learned. Returns the ids of the sentences that were kept."""
        self.language.fit_writing(self.usage, self.lines)
        self.language.set_vocabulary(self.vocabulary)
        return self.ids.ragged(self.language.stems.device)


def learn_text(language: Language, lines: Sequence[str], limit: int) -> Ragged:
    """Teach a language these lines. Returns their ids, cut into rows of at most `limit`."""
    ids, _ = learn_numbered_text(language, lines, limit)
    return ids


def learn_numbered_text(
    language: Language, lines: Sequence[str], limit: int
) -> tuple[Ragged, Sequence[int]]:
    """Like `learn_text`, but it also returns the line of each row."""
    learner = Learner(language, lines)
    line_of_row = array("q")  # int64, with no Python object for each
    for step in line_steps(len(lines), "Tokenising"):
        rows = []
        for number, line in enumerate(learner.read(step), step.start):
            for piece in line.split(limit):
                rows.append(piece)
                line_of_row.append(number)
        learner.keep(rows)
    return learner.finish(), line_of_row
