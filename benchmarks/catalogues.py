"""Train on most of Django's interface catalogues in a language, then fill them all again."""

import os
import subprocess
import sys
import zipfile
import zlib
from collections import defaultdict
from contextlib import redirect_stdout
from operator import attrgetter
from pathlib import Path

import polib
from common import header, parser, row
from sacrebleu.metrics.chrf import CHRF

from ebmt_torch.cli import main

LANGUAGES = "fr", "de", "ru", "pl", "tr", "ar", "ko"
RELEASE, HELD_OUT = "Django==5.2", 5  # one entry in so many


def unpacked(folder):
    if not (folder / "django").exists():
        options = "--quiet", "--no-deps", "--only-binary=:all:", f"--dest={folder}"
        subprocess.run([sys.executable, "-m", "pip", "download", *options, RELEASE], check=True)
        with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
            wheel.extractall(folder, [x for x in wheel.namelist() if x.endswith(".po")])
    return folder / "django"


def is_held_out(entry):
    return zlib.crc32(entry.msgid.encode()) % HELD_OUT == 0


def forms(entry):
    return [entry.msgstr_plural[x] for x in sorted(entry.msgstr_plural)] or [entry.msgstr]


def write_copy(original, path, is_emptied):
    catalogue = polib.pofile(original)
    for entry in filter(is_emptied, catalogue):
        entry.msgstr, entry.msgstr_plural = "", dict.fromkeys(entry.msgstr_plural, "")
    path.parent.mkdir(parents=True, exist_ok=True)
    catalogue.save(path)


def msgfmt_errors(path):
    run = subprocess.run(
        ["msgfmt", "-c", "-f", "-o", os.devnull, path], capture_output=True, text=True
    )
    errors = [x for x in run.stderr.splitlines() if x.startswith(str(path)) and "warning" not in x]
    print(*errors, sep="\n", end="\n" * bool(errors), file=sys.stderr)
    return len(errors)


def measure(django, folder, language, device):
    originals = sorted(django.glob(f"**/{language}/LC_MESSAGES/*.po"))
    names = [path.relative_to(django) for path in originals]
    for path, name in zip(originals, names, strict=True):
        write_copy(path, folder / "memory" / name, is_held_out)
        write_copy(path, folder / "empty" / name, lambda _: True)
    common = f"checkpoint={folder}/model", f"device={device}"
    main(["train", f"data.train={folder}/memory", "model.trees.parser=off", *common])
    main(["translate", f"input={folder}/empty", f"output={folder}/filled", *common])

    pairs = [
        (given, filled)
        for path, name in zip(originals, names, strict=True)
        for given, filled in zip(*map(polib.pofile, (path, folder / "filled" / name)), strict=True)
    ]
    known = [pair for pair in pairs if pair[0].translated()]
    # Two catalogues may translate one source in two ways, and either is then the stored one.
    # The French ones hold a third plural form, which their headers do not allow.
    stored, key = defaultdict(list), attrgetter("msgid", "msgctxt", "msgid_plural")
    for given, _ in known:
        stored[key(given)].append(forms(given))
    exact = [
        forms(filled) in (x[: len(forms(filled))] for x in stored[key(given)])
        for given, filled in known
        if not is_held_out(given)
    ]
    held = [
        (x.msgid, *y)
        for x, z in known
        if is_held_out(x)
        for y in zip(forms(z), forms(x), strict=False)
    ]
    (folder / "held-out.txt").write_text("".join("\n".join(x) + "\n\n" for x in held), "utf-8")
    _, outputs, references = zip(*held, strict=True)
    return (
        sum(msgfmt_errors(folder / "filled" / name) for name in names),
        f"{sum(exact)} of {len(exact)}",
        sum(is_held_out(given) or not given.translated() for given, _ in pairs),
        sum(not any(forms(filled)) for _, filled in pairs),
        f"{CHRF().corpus_score(outputs, [references]).score:.1f}",
    )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="for the catalogues and checkpoints")
    arguments.add_argument("--languages", nargs="+", default=LANGUAGES)
    options = arguments.parse_args()
    django = unpacked(options.folder / "catalogues")
    header("language", "`msgfmt` errors", "stored entries exact", "new entries", "refused", "chrF")
    for language in options.languages:
        with redirect_stdout(sys.stderr):
            cells = measure(
                django, options.folder / "catalogues" / language, language, options.device
            )
        row(language, *cells)
