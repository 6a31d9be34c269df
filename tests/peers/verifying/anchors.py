"""An archive against its anchors and a policy: rules 11 and 12 of "Verifying".

A folder has no locks, and no witness is asked.
"""

from pathlib import Path

from .archive import Archive, Chain, check_chains, read_archive, take_up_revocations
from .encoding import SECOND, microseconds, to_base64
from .keys import Trust
from .leaves import Leaf
from .policy import Policy
from .rounds import Round, read_rounds
from .rules import Broken, require, rule
from .segments import Segment
from .tree import leaf_hash


def verify(folder: Path, trust: Trust, policy: Policy | None, now: int) -> list[Round]:
    take_up_revocations(folder, trust)
    archive = read_archive(folder, trust)
    rounds = read_rounds(folder, trust)
    for leaf in (leaf for each in rounds for leaf in each.leaves):
        with rule("verifying rule 11", f"{leaf.trail}/{leaf.key}"):
            check_leaf(leaf, archive, now)
    check_chains(archive, trust)
    if policy:
        check_times(archive, rounds, policy, now)
    return rounds


def leaf_of(segment: Segment) -> str:
    summary, checkpoint = segment.summary, segment.checkpoint
    tree = f"{checkpoint.size} {to_base64(checkpoint.root)}"
    until = microseconds(summary["retainUntil"]) // SECOND
    return f"segment {summary['trail']}/{summary['key']} {segment.hash} {tree} {until}"


def is_acknowledged(leaf: Leaf, archive: Archive) -> bool:
    mark = f"anchored {to_base64(leaf_hash(leaf.text.encode()))}"
    return (f"{leaf.trail}/{leaf.key}", mark) in archive.acknowledged


def check_leaf(leaf: Leaf, archive: Archive, now: int) -> None:
    chain = (leaf.trail, leaf.chain)
    if is_acknowledged(leaf, archive):
        return
    if segment := archive.chains.get(chain, {}).get(leaf.sequence):
        require(leaf.text == leaf_of(segment), "the leaf is that of the segment")
    else:
        require(archive.has_expired(chain, leaf.sequence), "an anchored segment is there")
        require(leaf.retain_until <= now, "an expired segment's retainUntil has passed")


def check_times(archive: Archive, rounds: list[Round], policy: Policy, now: int) -> None:
    reached: dict[Chain, int] = {}
    # For each round that is vouched for: when, and the last segment of each chain in its tree.
    vouched: list[tuple[int, dict[Chain, int]]] = []
    for each in rounds:
        for leaf in each.leaves:
            if not is_acknowledged(leaf, archive):
                chain = (leaf.trail, leaf.chain)
                reached[chain] = max(leaf.sequence, reached.get(chain, 0))
        lines = [answer.decode(errors="replace") for answer in each.answers("cosig")]
        time = policy.vouched(each.checkpoint, lines, each.answers("tsr"))
        if time is not None:
            vouched.append((time, dict(reached)))
    with rule("verifying rule 12"):
        if not vouched:
            raise Broken("the policy vouches for a round" + policy.lacking())
    for chain, segments in archive.chains.items():
        for sequence, segment in segments.items():
            with rule("verifying rule 12", f"{chain[0]}/{segment.summary['key']}"):
                sealed = microseconds(segment.summary["sealedAt"])
                claimed = min([sealed, *(row["recordedAt"] for row in segment.rows)])
                times = (time for time, last in vouched if last.get(chain, -1) >= sequence)
                require(next(times, now) <= policy.due(claimed), "no segment is late")
    with rule("verifying rule 12"):
        named = policy.origins[-1:] in ([], [rounds[-1].checkpoint.origin])
        require(named, "the last round has the policy's last origin")
        fresh = now - vouched[-1][0] <= policy.max_delay
        require(fresh, "the last round that is vouched for is no older than max_delay")
