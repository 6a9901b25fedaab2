"""A small French interface memory, written for the tests."""

from itertools import product

VERBS = {"Open": "Ouvrir", "Delete": "Supprimer", "Save": "Enregistrer", "Print": "Imprimer"}
NOUNS = {
    "file": ("le fichier", "du fichier"),
    "folder": ("le dossier", "du dossier"),
    "image": ("l’image", "de l’image"),
    "page": ("la page", "de la page"),
    "archive": ("l’archive", "de l’archive"),
}
NBSP = "\u00a0"


def interface_pairs():
    pairs = [("file", "fichier"), ("files", "fichiers"), ("%d files", "%d fichiers")]
    pairs += [("%d file", "%d fichier"), ("%s file", "%s fichier")]
    for (verb, action), (noun, (thing, of_thing)) in product(VERBS.items(), NOUNS.items()):
        pairs += [
            (f"{verb} the {noun}", f"{action} {thing}"),
            (f"{verb} {noun}", f"{action} {thing}"),
            (f"{verb} the {noun} %s", f"{action} {thing} %s"),
            (f"{verb} the {noun}?", f"{action} {thing}{NBSP}?"),
            (f"{verb} the local {noun}", f"{action} {thing} local"),
            (f"Cannot {verb.lower()} the {noun}.", f"Ne peut pas {action.lower()} {thing}."),
        ][: 5 + (noun == "file")]
        pairs.append((f"Size of the {noun}: 12 bytes", f"Taille {of_thing}{NBSP}: 12 octets"))
    pairs += [(f"{verb} “%s”", f"{action} «{NBSP}%s{NBSP}»") for verb, action in VERBS.items()]
    pairs += [("Size: 2,300 bytes", f"Taille{NBSP}: 2{NBSP}300 octets")]
    return [pair for pair in dict.fromkeys(pairs) if not pair[0].startswith("Print the archive")]


def catalogue(language, *entries, plurals="nplurals=2; plural=(n > 1);"):
    header = (
        "Project-Id-Version: test 1",
        "PO-Revision-Date: 2020-02-02 00:00+0000",
        "Last-Translator: -",
        "Language-Team: -",
        f"Language: {language}",
        "MIME-Version: 1.0",
        "Content-Type: text/plain; charset=UTF-8",
        "Content-Transfer-Encoding: 8bit",
        f"Plural-Forms: {plurals}",
    )
    top = 'msgid ""\nmsgstr ""\n' + "".join(f'"{line}\\n"\n' for line in header)
    return "\n".join([top, *map(str, entries)])
