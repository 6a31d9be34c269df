"""A witness's signature line: "Anchors"."""

import re

from .encoding import SECOND, from_base64
from .keys import Checkpoint, Key
from .rules import Broken, require


def cosigned(line: str, checkpoint: Checkpoint, witnesses: list[Key]) -> tuple[Key, int]:
    """Which of these witnesses cosigned the checkpoint in this line, and when."""
    parts = re.fullmatch(r"— (\S+) (\S+)\n", line)
    if not parts:
        raise Broken("a cosignature is one signature line")
    answer = from_base64(parts[2])
    for witness in witnesses:
        if (witness.name, witness.id) == (parts[1], answer[:4]):
            time = int.from_bytes(answer[4:12])
            message = f"cosignature/v1\ntime {time}\n{checkpoint.text}".encode()
            require(witness.signed(message, answer[12:]), "the witness signed this checkpoint")
            return witness, time * SECOND
    raise Broken("the witness is one of the policy")
