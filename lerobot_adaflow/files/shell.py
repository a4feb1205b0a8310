"""Commands that are printed for the user to paste."""

import os
import shlex
import subprocess


def pasteable(*words: object) -> str:
    """Each word stays one word, and text."""
    texts = [str(word) for word in words]
    if os.name != "nt":
        return shlex.join(texts)
    # cmd.exe knows no single quotes, and a caret takes the meaning from what follows it.
    return "".join(f"^{sign}" if sign in '^&|<>()%!"' else sign for sign in subprocess.list2cmdline(texts))
