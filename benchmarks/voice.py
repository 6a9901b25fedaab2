"""The voice paper's Table 5: the classifier's accuracy, by features and by class."""

from common import header, parser, preset, row, trained

from ebmt_torch.components.voice.classifier import VOICES
from ebmt_torch.components.voice.tagger import read_voice_labels
from ebmt_torch.io.data import DataConfig
from ebmt_torch.io.files import read_lines

LABELLED, PARALLEL = "voice-ja/train.tsv", "mixed-ja-zh/train.tsv"
SETTINGS = {
    "F1, GiNZA": (LABELLED, "parser=ginza", "features=f1"),
    "F1+F2, GiNZA": (LABELLED, "parser=ginza", "features=f1+f2"),
    "our features, GiNZA": (LABELLED, "parser=ginza"),
    "our features, no parser (default)": (LABELLED,),
    "the same, from guessed labels alone": (PARALLEL,),
}


def accuracy(pairs):
    return f"{100 * sum(gold == guess for gold, guess in pairs) / len(pairs):.1f}"


def predictions(model, labelled):
    guesses = model.predict([text for text, _ in labelled])
    return [(gold, x.split("\t")[0]) for (_, gold), x in zip(labelled, guesses, strict=True)]


def print_table(options, settings_by_title):
    test = read_voice_labels(options.data / "voice-ja" / "test.tsv")
    lines = read_lines(options.data / "voice-ja" / "keyaki.test.tsv")
    keyaki = [line.rsplit("\t", 1) for line in lines]
    header("classifier", "all", *VOICES, "Keyaki", "its passives", "its others")
    for title, (train, *settings) in settings_by_title.items():
        files = DataConfig(train=str(options.data / train))
        model = trained(preset("voice", *settings), files, options.device).model
        pairs = predictions(model, test)
        binary = [(a == "passive", b == "passive") for a, b in predictions(model, keyaki)]
        groups = [pairs, *([p for p in pairs if p[0] == voice] for voice in VOICES)]
        groups += [binary, *([p for p in binary if p[0] == kind] for kind in (True, False))]
        row(title, *map(accuracy, groups))


if __name__ == "__main__":
    print_table(parser(__doc__).parse_args(), SETTINGS)
