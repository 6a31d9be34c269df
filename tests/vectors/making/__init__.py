"""The parts of make.py: tools that forge, and a module of cases for each topic."""
