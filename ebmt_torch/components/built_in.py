"""The built-in components, which importing this module registers by their names.

A component is one part of a translator, such as its language model or its rules. The component of a
neural network is not listed here, as the package `neural` registers it.
"""

from ebmt_torch.components.accounting.component import Accounting
from ebmt_torch.components.chart.component import Chart
from ebmt_torch.components.clauses.component import Clauses
from ebmt_torch.components.collocations.component import Collocations
from ebmt_torch.components.corrections.component import Corrections
from ebmt_torch.components.dates.component import Dates
from ebmt_torch.components.editing.component import Editing
from ebmt_torch.components.examples.component import Examples
from ebmt_torch.components.faithfulness.component import Faithfulness
from ebmt_torch.components.joint.component import Joint
from ebmt_torch.components.known_words.component import KnownWords
from ebmt_torch.components.lm.component import LanguageModels
from ebmt_torch.components.meanings.component import Meanings
from ebmt_torch.components.negation.component import Negation
from ebmt_torch.components.neighbours.component import NeighbourSearch
from ebmt_torch.components.rules.component import Rules
from ebmt_torch.components.trees.component import TreeFragments
from ebmt_torch.components.voice.component import Voice
from ebmt_torch.components.word_parts.component import WordParts

BUILT_IN = (
    LanguageModels,
    Rules,
    Collocations,
    Chart,
    NeighbourSearch,
    Editing,
    Voice,
    Clauses,
    TreeFragments,
    Examples,
    Meanings,
    Joint,
    KnownWords,
    Dates,
    Negation,
    WordParts,
    Accounting,
    Faithfulness,
    Corrections,
)


# Every translator starts with these: the search prunes by the LM, and the rules cover every word.
ALWAYS = (LanguageModels.name, Rules.name)
