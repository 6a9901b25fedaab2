"""Learning a language from text of any length."""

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
    """A language, while it learns tokens, case and spacing from lines, a step at a time."""

    def __init__(self, language: Language, lines: Sequence[str], is_target: bool = False) -> None:
        self.language = language
        self.lines = lines
        self.vocabulary = Vocabulary()
        self.ids = RaggedSpool()
        language.fit_tokenizer(lines, is_target)
        self.usage = Usage((), language.config.code, language.conventions)

    def read(self, step: slice) -> list[Sentence]:
        sentences = list(map(self.language.tokenize, self.lines[step]))
        self.usage.add(sentences)
        return sentences

    def keep(self, sentences: Sequence[Sentence]) -> None:
        """The words of other sentences stay unknown, so that they are carried over."""
        self.ids.append_lists([self.vocabulary.learn(each.words) for each in sentences])

    def finish(self) -> Ragged:
        self.language.fit_writing(self.usage, self.lines)
        self.language.set_vocabulary(self.vocabulary)
        return self.ids.ragged(self.language.stems.device)


def learn_text(language: Language, lines: Sequence[str], limit: int) -> Ragged:
    """Returns the lines' ids, cut into rows of at most `limit`."""
    return learn_numbered_text(language, lines, limit)[0]


def learn_numbered_text(
    language: Language, lines: Sequence[str], limit: int
) -> tuple[Ragged, Sequence[int]]:
    """Also returns the line of each row."""
    learner = Learner(language, lines)
    line_of_row = array("q")
    for step in line_steps(len(lines), "Tokenising"):
        rows = []
        for number, line in enumerate(learner.read(step), step.start):
            pieces = line.split(limit)
            rows += pieces
            line_of_row.extend([number] * len(pieces))
        learner.keep(rows)
    return learner.finish(), line_of_row
