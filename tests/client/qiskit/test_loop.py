"""The loop on an estimator in this process, and what it makes of the answers."""

from itertools import product

import numpy as np
import pytest

from sfilter.estimator import Estimator
from sfilter.estimator.assembly import assemble
from sfilter.server.embedded import embedded_server
from sfilter.spec import Spec
from sfilter_api.errors import ConflictError, InvalidInputError
from sfilter_api.values import Answer, Estimate
from sfilter_client import Client
from sfilter_client.qiskit import Budget, ClosedLoop, GapEstimation, PhaseEstimation, ProductFormula
from tests.support.circuits import HAMILTONIAN
from tests.support.laws import SPECS
from tests.support.seeds import on_seeds


def solve(protocol, seed, backend="aer", steps=300, batch=None, **spec):
    loop = ClosedLoop(protocol, backend)
    return loop.run(Estimator(loop.spec(seed=seed, **spec)), Budget(steps), batch=batch)


def estimate_of(*answers, multiplicity=1):
    """From (weight, means, one standard deviation for all)."""
    made = tuple(
        Answer(weight, mean, dict.fromkeys(mean, std), std**2 * np.eye(len(mean)), "", multiplicity)
        for weight, mean, std in answers
    )
    return Estimate(1, 1, 1.0, 0.0, 1.0, (), {}, (), answers=made)


@pytest.mark.parametrize(
    "protocol",
    [
        PhaseEstimation("0.3*ZI + 0.2*XX"),
        PhaseEstimation("0.4*Z + 0.3*X - 1e4", "1"),
        PhaseEstimation(np.diag([0.1, 0.5, 0.9]), [1, 1.2, 1.4], eigenvalues=3),
        GapEstimation("0.3*ZI + 0.2*XX"),
        GapEstimation("0.2*ZI + 0.1*IZ"),
        GapEstimation("0.3*Z + 0.4*X"),
    ],
    ids=["degenerate", "offset", "three", "degenerate gaps", "equal gaps", "one gap"],
)
@on_seeds(0.5)
def test_awkward_spectra_are_found(seed, protocol):
    # With fewer shots, degenerate gaps often meet the precision while a rival is still plausible.
    result = solve(protocol, seed, precision=1e-5, batch=2, shots=48)
    assert result.stopped_by == "session"
    assert result.answers[0].probability >= 0.99
    for quantity in result.answers[0].quantities:
        assert abs(quantity.value - quantity.exact) < 5 * quantity.std
        assert quantity.std < (0.1 if quantity.name.startswith("w") else 1e-4)


def test_phase_estimation_resumes_a_session_that_had_no_goal():
    spec = ClosedLoop(PhaseEstimation("0.3*Z + 0.2*X")).spec(seed=1)
    design = {key: value for key, value in spec["design"].items() if key != "goal"}
    with embedded_server() as server, Client(server.address) as client:
        begun = client.create_session("qiskit", spec | {"design": design})
        assert client.create_session("qiskit", spec, exist_ok=True).uid == begun.uid
        assert client.create_session("new", spec).spec["design"]["goal"] == ["E1", "E2"]


@pytest.mark.filterwarnings("error::sfilter_client.FinishedSessionWarning")
def test_a_session_is_done_with_its_budget_and_a_later_run_may_raise_it():
    loop = ClosedLoop(GapEstimation("0.3*Z + 0.4*X"))
    with embedded_server() as server, Client(server.address) as client:
        for budget in (Budget(2), Budget(4)):
            session = client.create_session("short", loop.spec(budget=budget), exist_ok=True)
            result = loop.run(session, budget)
            assert (result.stopped_by, result.estimate.observations) == ("steps", budget.steps)
            assert result.estimate.done


def test_only_gap_estimation_resumes_a_session_with_its_former_prior():
    spec = ClosedLoop(GapEstimation("0.3*Z + 0.4*X")).spec(seed=1)
    _, width = spec["prior"]["lambda1"]["uniform"]
    former = {"prior": {"lambda1": {"uniform": [-1e-3 * width, width]}}}
    with embedded_server() as server, Client(server.address) as client:
        begun = client.create_session("qiskit", spec | former)
        assert client.create_session("qiskit", spec, exist_ok=True).uid == begun.uid
        for name, label in (("unlabelled", None), ("labelled", "rge on my chip")):
            own = spec | {"label": label}
            client.create_session(name, own | former)
            with pytest.raises(ConflictError, match="another prior"):
                client.create_session(name, own, exist_ok=True)


@pytest.mark.parametrize(("law", "field"), [("binomial", "settings.drive"), ("photons", "outcome")])
def test_a_session_that_circuits_cannot_serve_is_refused_before_any_job(law, field):
    session = Estimator(SPECS[law])
    with pytest.raises(InvalidInputError) as caught:
        ClosedLoop(GapEstimation("0.3*Z + 0.4*X")).run(session, Budget(1))
    assert (caught.value.field, session.suggested) == (field, 0)


@on_seeds(0.75)
def test_a_noisy_device_teaches_its_decay(seed):
    protocol = PhaseEstimation(ProductFormula("0.3*Z + 0.4*X", max_depth=32), "r")
    result = solve(protocol, seed, "fake_manila", steps=80, batch=4)
    assert 1e-3 < result.estimate.answers[0].mean["decay"] < 0.1
    for name in protocol.energies:
        found = result.answers[0][name]
        assert abs(found.value - found.exact) < 4 * found.std + protocol.shift_bound < 0.05


@on_seeds(0.75)
def test_errors_that_mix_the_eigenstates_do_not_pull_the_energies(seed):
    protocol = PhaseEstimation(ProductFormula("0.5*X", dt=1, max_depth=12), weights=(0.5, 0.5))
    estimator = Estimator(ClosedLoop(protocol, noisy=True).spec(seed=seed))
    # A step that decays, and moves 1% of the signal from each eigenstate to the other.
    step = 0.95 * np.array([[0.99, 0.01], [0.01, 0.99]]) @ np.diag(np.exp([0.5j, -0.5j]))
    for t, phase in product(range(1, 13), (0, np.pi / 2)):
        signal = np.linalg.matrix_power(step, t).sum() / 2 * np.exp(1j * phase)
        estimator.observe(t=t, theta=phase / t, shots=50_000, zeros=round(25e3 * (1 + signal.real)))
    energy = protocol.answers(estimator.estimate())[0]["E2"]
    assert abs(energy.value - 0.5) < energy.std < 2e-3


def test_a_step_too_noisy_for_the_model_is_pointed_out():
    for terms, cautions in [("0.3*ZI + 0.2*XX", 0), ("0.3*ZI + 0.1*IZ + XX + 0.4*YY + XY + ZZ", 1)]:
        loop, said = ClosedLoop(PhaseEstimation(ProductFormula(terms)), "fake_manila"), []
        loop.run(Estimator(loop.spec()), Budget(1), say=said.append)
        assert sum("chance of an error" in line for line in said) == cautions


def test_outstanding_suggestions_run_first_whatever_their_shots():
    loop = ClosedLoop(PhaseEstimation("X"))
    estimator = Estimator(loop.spec(shots=5))
    left = [estimator.suggest(shots) for shots in (5, 7, 7)]
    result = loop.run(estimator, Budget(6), batch=4)
    assert [(o.experiment_id, o.t) for o in estimator.history()[:3]] == [(e.id, e.t) for e in left]
    assert (
        (result.usage.jobs, result.usage.shots)
        == (result.budget.jobs, result.budget.shots)
        == (3, 34)
    )


def test_a_budget_of_seconds_stops_a_simulator():
    loop = ClosedLoop(PhaseEstimation("X"))
    result = loop.run(session := Estimator(loop.spec()), Budget(10**6, seconds=0.05))
    assert (result.stopped_by, session.outstanding()) == ("seconds", [])


@pytest.mark.parametrize(
    "other", [("Y", "0", "aer"), ("X", "1", "aer"), ("X", "0", "fake_manila")], ids=str
)
def test_counts_of_different_systems_are_never_mixed(other):
    estimator = Estimator(ClosedLoop(PhaseEstimation("X", "0")).spec())
    with pytest.raises(ConflictError, match="another system or backend"):
        ClosedLoop(PhaseEstimation(*other[:2]), other[2]).run(estimator)
    assert estimator.suggested == 0


@pytest.mark.parametrize("limit", [{"steps": 0}, {"jobs": 1.5}, {"shots": -1}, {"seconds": np.nan}])
def test_a_bad_budget_is_refused(limit):
    with pytest.raises(InvalidInputError, match=f"^{next(iter(limit))}: "):
        Budget(**limit)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    ("protocol", "images"),
    [
        (PhaseEstimation(HAMILTONIAN), 2),
        (PhaseEstimation(HAMILTONIAN, eigenvalues=3), 6),
        (PhaseEstimation(HAMILTONIAN, eigenvalues=4), 24),
        (PhaseEstimation(HAMILTONIAN, weights=(1, 1, 1)), 6),
        (PhaseEstimation(HAMILTONIAN, weights=(1, 2, 1)), 2),
        (PhaseEstimation(HAMILTONIAN, weights=(1, 3)), 1),
        (PhaseEstimation(ProductFormula(HAMILTONIAN)), 2),
        (GapEstimation(np.diag([0, 0.2, 0.9])), 4),
        (GapEstimation(HAMILTONIAN), 12),
        (GapEstimation(ProductFormula(HAMILTONIAN)), 12),
    ],
)
def test_the_specs_have_every_symmetry_of_their_spectra(protocol, images, noisy):
    parts = assemble(Spec.parse(ClosedLoop(protocol, noisy=noisy).spec()))
    assert parts.filter.models[0].prior.symmetry.order == images


@on_seeds(0.75)
def test_a_spectrum_and_its_mirror_image_are_listed_once(seed):
    result = solve(GapEstimation(np.diag([0, 0.2, 0.9])), seed, precision=1e-4, batch=2)
    assert (result.answers[0].modes, result.answers[0].probability > 0.99) == (4, True)
    assert [gap.value for gap in result.answers[0].quantities] == pytest.approx(
        [0.2, 0.7], abs=1e-3
    )


@pytest.mark.parametrize("numbering", range(12))
def test_every_numbering_of_four_levels_gives_their_gaps(numbering):
    protocol = GapEstimation(HAMILTONIAN)
    mean = protocol.exact_modes()[numbering]
    (answer,) = protocol.answers(estimate_of((1, mean, 1e-6), multiplicity=12))
    assert (answer.probability, answer.modes) == (pytest.approx(1), 12)
    for gap in answer.quantities:
        assert gap.value == pytest.approx(gap.exact)
        assert 1e-6 <= gap.std <= 1.5e-6


def test_populations_follow_their_eigenvalues_and_rivals_stay_apart():
    found = [
        (0.7, {"E1": 0.5, "E2": -0.5, "w1": 0.8}, 1e-3),
        (0.2, {"E1": -0.4, "E2": 0.5, "w1": 0.2}, 1e-3),
        (0.1, {"E1": -0.5, "E2": 0.5, "w1": 0.2}, 0.1),
    ]
    answers = PhaseEstimation("0.3*Z + 0.4*X").answers(estimate_of(*found))
    assert [answer.probability for answer in answers] == pytest.approx([0.7, 0.2, 0.1])
    for quantity, value in zip(answers[0].quantities, [-0.5, 0.5, 0.2, 0.8], strict=True):
        assert (quantity.value, quantity.exact, quantity.std) == pytest.approx((value, value, 1e-3))


def test_a_large_system_has_no_exact_values():
    protocol = PhaseEstimation(ProductFormula("X" * 12))
    (answer,) = protocol.answers(estimate_of((1, {"E1": -1, "E2": 1, "w1": 0.5}, 1e-3)))
    assert [quantity.exact for quantity in answer.quantities] == [None] * 4
    assert protocol.exact_modes() == []
