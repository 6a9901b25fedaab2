"""The voice paper's Table 6: BLEU by voice, and how often the output marks the voice."""

from common import Task, header, mean_with_interval, parser, preset, row

from ebmt_torch.components.voice.classifier import VOICES
from ebmt_torch.components.voice.features import chinese_marks
from ebmt_torch.components.voice.frames import compact

PUBLISHED = "voice.mode=hard", "voice.words=false", "voice.classifier.parser=ginza"
SETTINGS = {
    "+ F1": (*PUBLISHED, "voice.classifier.features=f1"),
    "+ F1+F2": (*PUBLISHED, "voice.classifier.features=f1+f2"),
    "soft": ("voice.words=false",),
    "soft, with voice words (default)": (),
}


def marks_agree(lines, references):
    """For each passive and each potential sentence: is it marked just as some reference is?"""
    return [
        chinese_marks(line)[kind] in {chinese_marks(text)[kind] for text in texts}
        for kind, voice in enumerate(VOICES[:2])
        for line, texts in zip(lines[voice], references[voice], strict=True)
    ]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--rows", nargs="+", choices=SETTINGS, default=SETTINGS)
    options = arguments.parse_args()
    task = Task(options.data / "mixed-ja-zh", options.device)
    tests = {voice: task.test(f"test.{voice}") for voice in VOICES}
    references = {voice: test.references for voice, test in tests.items()}

    def translate(model):
        return {voice: model.translate(test.sources) for voice, test in tests.items()}

    def joined(lines):
        return [line for voice in VOICES for line in lines[voice]]

    def report(title, lines):
        agree = marks_agree(lines, references)
        gains = [a - b for a, b in zip(agree, marks_agree(baseline, references), strict=True)]
        row(
            title,
            *(task.with_interval(lines[voice], f"test.{voice}") for voice in VOICES),
            task.with_interval(joined(lines)),
            task.compare(joined(lines), joined(baseline)),
            f"{100 * sum(agree) / len(agree):.1f}",
            mean_with_interval(gains),
        )

    baseline = translate(task.train(preset("hiero", "voice.mode=off")).model)
    header("system", *VOICES, "all", "against no voice", "marked alike, %", "its gain")
    moses = iter(task.moses()["moses-hiero"])
    report("Moses", {voice: [next(moses) for _ in tests[voice].sources] for voice in VOICES})
    report("no voice", baseline)
    for title in options.rows:
        model = task.train(preset("hiero", *SETTINGS[title])).model
        report(f"{title}, predicted", translate(model))
        for number, test in enumerate(tests.values()):
            model.components.voice.tagger.given.update(
                (compact(text), number) for text in test.sources
            )
        report(f"{title}, true", translate(model))


if __name__ == "__main__":
    main()
