"""Algorithm 1 with a step for each row of the operators, in the inner product that those give.

    forms.py      whether x's inner product is dense, banded or diagonal
    rows.py       each operator's share of it
    probing.py    the same for operators that declare nothing
    dense.py      solves with a dense one
    banded.py     and with a banded one
    terms.py      where each term of a problem goes
    rule.py       the rows' first steps, and their reviews
    system.py     from those steps to an iteration's stage
    states.py     warm starts
    plan.py       all that, iteration by iteration
    fused.py      or in one kernel
    kinks.py      the penalties that kernels take

docs/preconditioning.md describes the method, and docs/theory.md why it converges.
"""
