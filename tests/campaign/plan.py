"""Turns a seed into faults. The seed fixes the plan; the timing of the processes is their own."""

import random
from dataclasses import dataclass

SESSION_SECONDS = 3
SERVICES = ["assembler", "archiver"]

# For each action, the least and the most seconds until it is undone.
SERVICE_ACTIONS = {
    "kill": (0.0, 3.0),
    "pause": (0.2, SESSION_SECONDS / 2),
    "evict": (SESSION_SECONDS * 2.0, SESSION_SECONDS * 4.0),
    "scale": (0.0, 0.0),
}
S3_ACTIONS = {"cut": (0.0, 0.0), "delay": (0.5, 6.0), "5xx": (0.0, 0.0), "drop-reply": (0.0, 0.0)}
# Some brokers are back before the controller has missed them, and some after.
BROKER_SECONDS = (1.0, 12.0)


@dataclass(frozen=True)
class Fault:
    target: str
    action: str
    seconds: float
    # Chooses the victim, or how many requests suffer.
    pick: int
    # How far into its step it strikes, from 0 to 1.
    moment: float

    @property
    def kind(self) -> str:
        return f"{self.target} {self.action}"


def plan(seed: int, count: int) -> list[Fault]:
    """Deals shuffled rounds that hold every kind once."""
    chance = random.Random(seed)
    faults: list[Fault] = []
    while len(faults) < count:
        kinds = [(target, *action) for target in SERVICES for action in SERVICE_ACTIONS.items()]
        kinds += [("s3", *action) for action in S3_ACTIONS.items()]
        chance.shuffle(kinds)
        # A fixed place gives each broker a whole round to catch up.
        kinds.insert(2, ("broker", "kill", BROKER_SECONDS))
        faults += [
            Fault(target, action, chance.uniform(*seconds), chance.randrange(3600), chance.random())
            for target, action, seconds in kinds
        ]
    return faults[:count]
