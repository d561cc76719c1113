"""What `EvoJAXSolver` hands to EvoJAX's trainer for its tests."""

import numpy as np

import evojax_robust as er


def test_the_best_parameters_are_the_centre_and_not_the_luckiest():
    solver = er.interop.EvoJAXSolver(er.CES(2, 6), 3)
    x = np.asarray(solver.ask())
    solver.tell(np.arange(6.0))
    np.testing.assert_allclose(solver.best_params, x[-2:].mean(axis=0), atol=1e-7)


def test_a_state_that_was_saved_after_an_ask_gives_that_population_again():
    solver = er.interop.EvoJAXSolver(er.DE(6), 2)
    asked, saved = solver.ask(), solver.save_state()
    solver.tell(np.arange(6.0))
    solver.load_state(saved)
    np.testing.assert_array_equal(solver.ask(), asked)
