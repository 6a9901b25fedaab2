"""Choosing the verb, and turning every mistake of a user into one line.

This file imports neither torch nor Hydra at its top, so that `ebmt --help` answers at once.
"""

import os
import sys

from ebmt_torch.cli.typos import refuse_typos
from ebmt_torch.errors import EbmtError

VERBS = {
    "train": "train a model and save a checkpoint",
    "translate": "translate text line by line, or fill in a PO or XLIFF file",
    "add": "add sentence pairs to a checkpoint, with no retraining",
    "evaluate": "score translations of a test set",
    "report": "make a table or a plot of a sweep, or of several runs",
    "rerank": "score, tune and reorder another system's n-best lists",
    "augment": "append the translations of similar examples to each source",
    "prompts": "write chat messages with examples, hints and a draft, for a language model",
    "predict": "find voice or relative clauses, or run another model that does not translate",
    "collocates": "list the collocations of a text, or the collocates of a word",
    "export": "write a checkpoint's memory as TMX or a table, or its language model as ARPA",
    "cache": "list, shrink or clear the cache of training stages",
}


def _usage() -> str:
    verbs = "".join(f"  {verb:<12}{purpose}\n" for verb, purpose in VERBS.items())
    return f"usage: ebmt VERB key=value ...\n\n{verbs}\n`ebmt VERB --help` lists a verb's keys."


def _run(arguments: list[str]) -> None:
    verb = arguments[0] if arguments else "--help"
    if verb in ("-h", "--help"):
        print(_usage())
    elif verb == "--version":
        from importlib.metadata import version

        print(version("ebmt-torch"))
    elif verb in VERBS:
        refuse_typos(arguments[1:])
        from ebmt_torch.cli.launch import run_verb  # it takes a second, as it imports torch

        run_verb(verb, arguments[1:])
    else:
        raise EbmtError(f"{verb!r} is not a verb; choose from {', '.join(VERBS)}")


def main(arguments: list[str] | None = None) -> None:
    """Run `ebmt` with these arguments, or by default with those of the process."""
    try:
        _run(sys.argv[1:] if arguments is None else arguments)
    except BrokenPipeError:  # the reader, such as `head`, has all it wants
        # Python flushes stdout once more at its exit, which must not fail again.
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, sys.stdout.fileno())
        sys.exit(1)
    except (EbmtError, OSError) as error:
        filename = getattr(error, "filename", None)
        cause = getattr(error, "strerror", None)
        if filename:
            sys.exit(f"ebmt: cannot use {filename}: {cause}")
        sys.exit(f"ebmt: {cause or error}")
    except KeyboardInterrupt:
        sys.exit(130)  # the shell's code for Ctrl-C
