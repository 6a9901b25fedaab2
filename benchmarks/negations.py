"""How often the hybrid loses an adverb that negates, when it is put into a stored sentence.

The sentences are odd rows of the memory; the even ones served in design. The pattern that judges
the Chinese is model-written.
"""

import random
import re
from pathlib import Path

from common import Task, header, parser, preset, row

ADVERBS = "hardly", "barely", "scarcely", "seldom", "rarely", "never", "no longer", "not"
EDITS_OF_EACH = 50
NEGATED = re.compile("[不没无未别]|很少|极少|少有|罕|难|勉强|绝非")
NEGATIVE = re.compile(r"n't|\b(?:not?|never)\b|\?")
SUBJECT = "(?:I|We|You|They|He|She|Tom) "
AFTER_AUXILIARY = re.compile(rf"{SUBJECT}(?:can|is|am|are|was|will) ")
BEFORE_VERB = re.compile(rf"{SUBJECT}(?!can|is|am|are|was|were|will|should|must|ha[sdv])")


def edited(sources, adverb):
    """Takes sentences from the iterator until it has enough."""
    edits = []
    for source in sources:
        place = AFTER_AUXILIARY if adverb == "not" or len(edits) % 2 else BEFORE_VERB
        if found := place.match(source):
            edits.append(f"{found[0]}{adverb} {source[found.end() :]}")
        if len(edits) == EDITS_OF_EACH:
            break
    return edits


def main():
    arguments = parser(__doc__)
    arguments.add_argument("checkpoint", type=Path, help="of the hybrid; trained if it is missing")
    options = arguments.parse_args()
    task = Task(options.data / "tatoeba-en-zh", options.device)
    model, memory = task.kept(options.checkpoint, preset("hybrid")), task.test("train")
    sources = [
        source
        for source, target in list(zip(memory.sources, memory.targets, strict=True))[1::2]
        if not NEGATED.search(target) and not NEGATIVE.search(source)
        if 4 <= len(source.split()) <= 14
    ]
    random.Random(0).shuffle(sources)
    unused = iter(sources)
    header("adverb", *ADVERBS)
    outputs = [model.translate(edited(unused, adverb)) for adverb in ADVERBS]
    lost = [sum(not NEGATED.search(text) for text in texts) for texts in outputs]
    row(f"lost, of {EDITS_OF_EACH}", *lost)


if __name__ == "__main__":
    main()
