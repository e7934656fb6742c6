"""States pass between the two kinds of run, and a stored layer keeps its rule."""

import copy
import pickle

import pytest
import torch
from problems import close, lasso_problem, randn
from programs_by_form import TERMS, Program

import torchpds as pds
from torchpds import schemes


@pytest.mark.parametrize("name", TERMS)
@torch.no_grad()
@pytest.mark.slow
def test_a_solution_stays_one_whichever_run_found_it(name):
    model = Program(name, 4)
    problem = model.problem(b := model.input(2))
    solution = pds.solve(problem, b, tol=1e-10)
    own = pds.UnrolledPDS(iterations=1500).run(problem, b)
    exact_steps = [solution.state] * name.startswith(("banded", "dense"))  # which solve takes too
    for state in (*exact_steps, pickle.loads(pickle.dumps(own.state))):
        close(model.layer.run(problem, 0 * b, state).x, solution.x, 1e-6)
    assert len(own.duals) == len(solution.duals) == len(problem.composites)
    assert pds.solve(problem, b, state=solution.state).iterations == 1


@pytest.mark.slow
@torch.no_grad()
def test_states_pass_to_and_from_a_layer_that_does_not_precondition():
    problem = lasso_problem(b := randn(2, 30), 0.1, 0.5)
    exact = pds.solve(problem, b, tol=1e-10).x
    old, new = (pds.UnrolledPDS(iterations=3, precondition=each) for each in (False, None))
    close(new.run(problem, b, old.run(problem, b, iterations=2000).state).x, exact, 1e-6)
    close(
        new.run(problem, b, copy.deepcopy(pds.solve(problem, b).state), True, 3000).x, exact, 1e-5
    )
    problem.resolvents = ()
    state = pds.UnrolledPDS(iterations=100).run(problem, b).state
    for layer in (old, pds.UnrolledPDS(schemes.complete(2), 3)):
        close(layer.run(problem, b, state).x, pds.solve(problem, b).x, 1e-6)
    with pytest.raises(ValueError, match="same shape"):
        new.run(lasso_problem(b[:1]), b[:1], state)


def test_a_state_dict_brings_its_rule():
    problem = lasso_problem(b := randn(2, 30))
    old, new, loaded = (pds.UnrolledPDS(precondition=each) for each in (False, True, None))
    assert not torch.allclose(old(problem, b), new(problem, b), atol=1e-3)
    for source in (old, new):
        loaded.load_state_dict(source.state_dict())
        assert torch.equal(loaded(problem, b), source(problem, b))
        close(loaded.state_dict(), source.state_dict())
    with pytest.raises(RuntimeError, match="learned with precondition=False"):
        new.load_state_dict(old.state_dict())
    with pytest.raises(ValueError, match="no scheme"):
        pds.UnrolledPDS(schemes.single(), precondition=True)
