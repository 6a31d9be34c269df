"""The parts of verifier.py. Each follows one section of docs/format.md, and names it."""
