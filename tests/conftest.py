import pyro
import pytest
import torch

# Long tests, left to `make test-slow`. A comment names the quick ones that stand in.
SLOW = {
    # The same test on the toy problems.
    "test_the_papers_optima_are_reached_within_their_costs[synthetic_a-auto-0.08]",
    "test_the_papers_optima_are_reached_within_their_costs[psa-auto-0.005]",
    "test_the_papers_optima_are_reached_within_their_costs[ecoli_b1583-auto-0.01]",
    "test_the_nearest_set_is_not_given_up_because_its_ends_look_alike",
    "test_the_constrained_optima_are_approached_from_the_feasible_side[constrained_health]",
    # The same test with another problem, method, size, seed or precision.
    "test_the_papers_problems_are_solved[stationary-0.88]",
    "test_a_first_action_is_not_dropped_for_an_unlucky_start[1]",
    "test_on_random_graphs_every_answer_is_right_or_refused[0]",
    "test_on_random_graphs_every_answer_is_right_or_refused[5]",
    "test_few_valued_numbers_keep_their_values[float64]",
    "test_the_front_door_with_a_nonlinear_outcome[float64]",
    "test_a_linear_model_is_recovered[float64]",
    "test_a_nonlinear_surface_is_recovered[30000]",
    "test_sharp_evidence_is_reported_and_gradients_cope_with_it[nuts]",
    "test_suggestions_do_not_depend_on_what_was_looked_at_in_between[cbo]",
    "test_suggestions_do_not_depend_on_what_was_looked_at_in_between[gc-cbo]",
    "test_without_a_posterior_the_parameters_are_fitted_to_the_data",
    "test_a_guide_that_was_trained_on_minibatches",
    "test_every_method_handles_discrete_and_continuous_causes[nuts]",
    "test_full_evidence_is_exact_even_with_a_hidden_cause[loop]",
    "test_true_means_match_simulation_whatever_is_set[9]",
    # test_uneven_noise_is_kept_where_it_feeds_a_curve, and test_a_leaf_keeps_its_skewed_noise
    "test_skewed_noise_is_kept_where_it_feeds_a_curve",
    # test_on_the_chain_the_coupled_kernel_has_rank_two_and_is_the_analytic_covariance
    "test_on_the_funnel_the_coupled_kernel_predicts_untried_sets",
    # test_the_error_of_a_mean_is_that_of_least_squares, and the tests of each door.
    "test_intervals_cover[graph0-back_door-3.0]",
    "test_intervals_cover[graph1-front_door-2.0]",
    # test_a_step_without_observations_borrows_the_mechanisms_of_an_earlier_one
    "test_six_steps_with_three_observed",
    # The other reports, of fewer trials.
    "test_7000_trials",
    # The examples in observations.md, and test_all_218_sets_can_be_searched.
    "test_a_page_runs[3_using_observations.ipynb]",
}


def pytest_itemcollected(item):
    if item.name in SLOW:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def fresh_pyro():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def precision(request):
    before = torch.get_default_dtype()
    torch.set_default_dtype(request.param)
    yield request.param
    torch.set_default_dtype(before)
