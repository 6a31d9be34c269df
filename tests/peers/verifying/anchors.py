"""An archive against its anchors and a policy: rules 11 and 12 of "Verifying".

A folder has no locks, and no witness is asked.
"""

from datetime import UTC, datetime
from pathlib import Path

from .archive import Archive, check_chains, read_archive, take_up_revocations
from .encoding import SECOND, microseconds, to_base64
from .keys import Trust
from .leaves import Leaf
from .policy import Policy
from .rounds import Round, read_rounds
from .rules import Broken, require, rule
from .segments import Segment
from .tree import leaf_hash

MOST_AHEAD = 600 * SECOND


def verify(folder: Path, trust: Trust, policy: Policy | None, as_of: int) -> list[Round]:
    clock = microseconds(datetime.now(UTC))
    take_up_revocations(folder, trust)
    archive = read_archive(folder, trust)
    rounds = read_rounds(archive, trust)
    for each in rounds:
        for leaf in each.leaves:
            with rule("verifying rule 11", f"{leaf.trail}/{leaf.key}"):
                excusable = not policy or policy.excuses(microseconds(each.statement["at"]))
                if not (excusable and is_acknowledged(leaf, archive)):
                    check_leaf(leaf, archive, clock)
    check_chains(archive, trust)
    if policy:
        check_times(archive, rounds, policy, as_of, clock)
    return rounds


def leaf_of(segment: Segment) -> str:
    summary, checkpoint = segment.summary, segment.checkpoint
    tree = f"{checkpoint.size} {to_base64(checkpoint.root)}"
    until = microseconds(summary["retainUntil"]) // SECOND
    return f"segment {summary['trail']}/{summary['key']} {segment.hash} {tree} {until}"


def is_acknowledged(leaf: Leaf, archive: Archive) -> bool:
    mark = f"anchored {to_base64(leaf_hash(leaf.text.encode()))}"
    return (f"{leaf.trail}/{leaf.key}", mark) in archive.acknowledged


def check_leaf(leaf: Leaf, archive: Archive, clock: int) -> None:
    chain = (leaf.trail, leaf.chain)
    if segment := archive.chains.get(chain, {}).get(leaf.sequence):
        require(leaf.text == leaf_of(segment), "the leaf is that of the segment")
    else:
        require(archive.has_expired(chain, leaf.sequence), "an anchored segment is there")
        require(leaf.retain_until <= clock, "an expired segment's retainUntil has passed")


def vouching(each: Round, policy: Policy) -> int | None:
    lines = [answer.decode(errors="replace") for answer in each.answers("cosig")]
    return policy.vouched(each.checkpoint, lines, each.answers("tsr"))


def check_times(
    archive: Archive, rounds: list[Round], policy: Policy, as_of: int, clock: int
) -> None:
    times = {each.number: vouching(each, policy) for each in rounds}
    vouched = {number: time for number, time in times.items() if time is not None}
    with rule("verifying rule 12"):
        if not vouched:
            raise Broken("the policy vouches for a round" + policy.lacking())
    first_round = {leaf.text: each.number for each in reversed(rounds) for leaf in each.leaves}
    for (trail, _), segments in archive.chains.items():
        never = of_later = rounds[-1].number + 1
        for _, segment in sorted(segments.items(), reverse=True):
            with rule("verifying rule 12", f"{trail}/{segment.summary['key']}"):
                own = first_round.get(leaf_of(segment), never)
                of_later = min(own, of_later)
                since = of_later if own == never else own
                time = next((time for number, time in vouched.items() if number >= since), None)
                check_claim(segment, time, policy, as_of, clock)
    with rule("verifying rule 12"):
        named = policy.origins[-1:] in ([], [rounds[-1].checkpoint.origin])
        require(named, "the last round has the policy's last origin")
        fresh = as_of - vouched[max(vouched)] <= policy.max_delay
        require(fresh, "the last round that is vouched for is no older than max_delay")


def check_claim(
    segment: Segment, vouched: int | None, policy: Policy, as_of: int, clock: int
) -> None:
    sealed = microseconds(segment.summary["sealedAt"])
    claimed = min([sealed, *(row["recordedAt"] for row in segment.rows)])
    require((as_of if vouched is None else vouched) <= policy.due(claimed), "no segment is late")
    if claimed > clock + MOST_AHEAD:
        require(vouched is not None, "what claims a time over ten minutes ahead is vouched for")
