"""`Driver`, which stands between an agent and a real arm.

`readings` keeps an estimate of the arm's state, in which a reading that fails `screening` gives way
to its `prediction`. `faults` decides when trouble has lasted. `commands` limits what the agent
sends, and holds the arm after a fault. All work on one record, which `memory` lays out.
"""
