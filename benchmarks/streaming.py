"""The memory of `ebmt translate` while a million lines pass through a pipe (Linux)."""

import subprocess
import sys
from pathlib import Path
from threading import Thread

from common import Task, header, parser, row

LINES, DECODED_EVERY = 1_000_000, 200


def feed(stream, stored, new):
    """Decoding them all would take hours, so most lines are exact matches."""
    with stream:
        for number in range(LINES):
            line = f"{new[number % len(new)]} Z{number}"
            print(stored[number % len(stored)] if number % DECODED_EVERY else line, file=stream)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("checkpoint", help="a model trained on Tatoeba")
    options = arguments.parse_args()
    task = Task(options.data / "tatoeba-en-zh", options.device)
    command = sys.executable, "-m", "ebmt_torch", "translate", f"checkpoint={options.checkpoint}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen([*command, f"device={options.device}"], **pipes) as process:
        lines = task.test("train").sources, task.test().sources
        Thread(target=feed, args=(process.stdin, *lines)).start()
        header("lines answered", "heap, MB")
        for number, _ in enumerate(process.stdout, 1):
            if number % 200_000 == 190_000:
                status = Path(f"/proc/{process.pid}/status").read_text()
                row(number, int(status.partition("RssAnon:")[2].split()[0]) >> 10)


if __name__ == "__main__":
    main()
