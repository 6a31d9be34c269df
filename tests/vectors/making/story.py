"""The archive that most cases start from, and the parties that vouch for it.

| time  | events | round | cosigned by a and b | layer |
| 10:00 | v1 v2  | 10:05 | 10:06               | first, which has no answers |
| 12:00 | v3     | 12:05 | 12:06               | later |
| 14:00 | v4     | 14:05 | 14:06               | later |
"""

import json
from pathlib import Path

from .authority import PEM, certify
from .forge import Signer
from .index import at, write
from .site import Site

SETTINGS = """archive.url = "archive"
keys.dir = "keys"
trails.visits = { profile = "./visits.toml", retention = "100y" }
trails.others = { profile = "./visits.toml", retention = "100y" }
trails.cases = { profile = "./visits.toml", retention = "100y", erasable = true }
trails.brief = { profile = "./visits.toml", retention = "1s" }
"""
PROFILE = """name = "visits"
time.from = "at"
columns = { id = "id", type = "kind", subject = "patient" }
fields = { id = "keep", at = "keep time", kind = "keep", patient = "pseudonym", note = "seal" }
"""


class Story:
    def __init__(self, binary: Path, scratch: Path) -> None:
        self.a, self.b, self.c = (Signer(name=f"{name}.example", kind=b"\4") for name in "abc")
        self.root = certify("Root", None, issues=True)
        write("policies/root.pem", self.root.certificate.public_bytes(PEM))

        self.first = Site(binary, scratch / "first")
        self.first.folder.mkdir()
        (self.first.folder / "sealtrail.toml").write_text(SETTINGS)
        (self.first.folder / "visits.toml").write_text(PROFILE)
        self.first.add("10:00", "v1", "v2")
        self.first.run("10:05", "anchor")
        self.first.save("first")
        self.first.publish("signing-1.pub")
        self.signer = Signer.of(self.first)
        self.origin = self.first.checkpoint(0).split("\n")[0]

        self.later = self.first.copy()
        for name, hour in (("v3", "12"), ("v4", "14")):
            self.later.add(f"{hour}:00", name)
            self.later.run(f"{hour}:05", "anchor")
        for number, time in enumerate(("10:06", "12:06", "14:06")):
            self.cosign(self.later, number, time)
        self.later.save("later")

        self.witnessed = self.policy("witnessed", quorum=2)
        self.stamped = self.policy("stamped", witnesses=[], origins=[], roots=["root.pem"])

    def cosign(self, site: Site, number: int, time: str) -> None:
        for witness in (self.a, self.b):
            witness.cosign(site, number, time)

    def policy(
        self,
        name: str,
        *,
        witnesses: list[Signer] | None = None,
        origins: list[str] | None = None,
        quorum: int | None = None,
        roots: list[str] | None = None,
        max_delay: str | None = "3h",
        excused: list[tuple[str | None, str]] | None = None,
    ) -> str:
        """Writes a policy. Unless it says otherwise, it has the log's origin and all witnesses."""
        origins = [self.origin] if origins is None else origins
        top = {"origins": origins or None, "quorum": quorum, "max_delay": max_delay}
        lines = [f"{key} = {json.dumps(value)}" for key, value in top.items() if value is not None]
        for witness in [self.a, self.b, self.c] if witnesses is None else witnesses:
            lines += ["", "[[witnesses]]", f'key = "{witness.key}"']
        for root in roots or []:
            lines += ["", "[[timestamps]]", f'name = "{Path(root).stem}"', f'root = "{root}"']
        for start, end in excused or []:
            lines += ["", "[[excused]]", *([f'from = "{at(start)}"'] if start else [])]
            lines += [f'to = "{at(end)}"']
        write(f"policies/{name}.toml", "".join(f"{line}\n" for line in lines).encode())
        return f"{name}.toml"
