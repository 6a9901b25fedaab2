"""The share of each corpus's target lines that come back from their tokens as they were."""

from pathlib import Path

from common import header, parser, row

from ebmt_torch.io.data import Data, DataConfig
from ebmt_torch.text.language import Language
from ebmt_torch.text.learner import Learner
from ebmt_torch.text.round_trip import changed_lines


def main():
    options = parser(__doc__).parse_args()
    header("corpus", "written back")
    for path in sorted(options.data.glob("*-*-*/train.tsv")):
        data = Data(DataConfig(train=str(path)), Path())
        corpus = data.training_pairs()
        language = Language(data.text_config(corpus).target)
        learner = Learner(language, corpus.targets, is_target=True)
        learner.keep(learner.read(slice(None)))
        learner.finish()
        changed, count = changed_lines(language, corpus.targets)
        row(f"`{path.parent.name}`", f"{1 - len(changed) / count:.1%}")


if __name__ == "__main__":
    main()
