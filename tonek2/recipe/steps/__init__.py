"""The work behind the commands of cli/steps.py. Each takes explicit inputs and outputs."""
